"""python -m benchmarks.peers NAME FOLDER THREADS [SETTING=VALUE ...]"""

import os
import sys
from importlib import import_module
from pathlib import Path

if __name__ == "__main__":
    name, folder, threads, *changes = sys.argv[1:]
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = threads  # read when ITK loads
    peer = import_module(f"benchmarks.peers.run_{name}")
    settings = peer.SETTINGS | dict(change.split("=", 1) for change in changes)
    os.chdir(folder)  # Greedy splits its command on spaces, so every file name is kept plain
    Path("seconds.txt").write_text(str(peer.register(int(threads), settings)))
