"""An HTTP server on this machine, for the tests of downloads."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import unquote, urlsplit

from clinmorph.zoo import fetching


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        path, token = unquote(urlsplit(self.path).path), self.headers.get("Authorization")
        self.server.requests.append((self.command, path, token))
        answer = self.server.answers.get(path, (404, {}, b""))
        status, headers, body = (200, {}, answer) if isinstance(answer, bytes) else answer
        if refusal := 401 if token != self.server.token else self.server.once.pop((self.command, path), None):
            status, headers, body = refusal, {}, b""
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(token=None):
    """`answers` has for each path a body, or a status, headers and a body.

    `once` has a status for the next request of a (method, path). Our retries do not wait.
    """
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server,
        mock.patch.dict("os.environ", no_proxy="127.0.0.1"),
        mock.patch.object(fetching, "_WAITS_S", (0,)),
    ):
        server.answers, server.once, server.requests, server.token = {}, {}, [], token
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
