"""Import PyTorch on another core while this process reads and aligns the scan.

The import takes a quarter of a whole run and holds the GIL, so a thread would gain nothing. Only the
command for one scan starts the process. Without it, `call` runs its function here.
"""

import multiprocessing
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any

_connection: Connection | None = None


@contextmanager
def preloaded(module: str) -> Iterator[None]:
    """While the block runs, `call` uses a process that has begun to import `module`."""
    global _connection
    # Forking is safe only on Linux, and only before a library has started threads.
    if sys.platform != "linux" or {"numpy", "torch"} & sys.modules.keys():
        yield
        return
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(module, theirs, ours))
    process.start()
    theirs.close()
    _connection = ours
    try:
        yield
    finally:
        _connection = None
        ours.close()
        process.kill()
        process.join()


def call(function: str, *arguments: Any) -> Any:
    """The result of `module:function`."""
    if _connection is not None:
        # If the process has failed or died, the work is done here, which raises any error properly.
        with suppress(EOFError, OSError):
            _connection.send((function, arguments))
            return _connection.recv()
    return _run(function, arguments)


def _run(function: str, arguments: tuple[Any, ...]) -> Any:
    module, name = function.split(":")
    return getattr(import_module(module), name)(*arguments)


def _serve(module: str, connection: Connection, parents_end: Connection) -> None:
    parents_end.close()  # so that the parent's death ends the loop
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception):
        import_module(module)
        while True:
            connection.send(_run(*connection.recv()))
