"""What a command decides before it imports NumPy, after which it can no longer fork."""

import os
from pathlib import Path

# .txt is Excel's name for tab-separated and UTF-16 tables. Workbooks are listed to be refused as such.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")


def is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLE_SUFFIXES


def available_cores() -> int:
    """The cores that this process may use, honouring OMP_NUM_THREADS as cluster jobs set it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores
