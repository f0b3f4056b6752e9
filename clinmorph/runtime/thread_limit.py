"""A caller's limit on the kernels' threads, which ends with the call."""

from collections.abc import Iterator
from contextlib import contextmanager

from clinmorph.errors import InputError
from clinmorph.runtime.parallel import set_thread_count, thread_count


@contextmanager
def limited_threads(count: int | None) -> Iterator[None]:
    if count is not None and count < 1:
        raise InputError(f"threads is {count}. Give 1 or more, or None for all cores.")
    before = thread_count()
    set_thread_count(count or before)
    try:
        yield
    finally:
        set_thread_count(before)
