"""Compiled kernels and the threads that run them.

Kernels release the GIL and work on a range, and a plain thread pool runs the ranges. Numba's own
`prange` is avoided: its OpenMP layer aborts in forked data-loader workers, and it compiles slowly.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from numba import njit
from numba.extending import is_jitted

from clinmorph.runtime.kernel_cache import KernelCache

Result = TypeVar("Result")

# No "nnan" or "ninf": bounds checks must still reject a coordinate that is not finite.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    compiled = njit(function, **_OPTIONS, **options)
    if is_jitted(compiled):  # not under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(compiled)  # type: ignore[attr-defined]
    return compiled


def inline_kernel(function: Callable[..., Any]) -> Any:
    """A part of other kernels. Python must not call it: it has no wrapper, which is slow to compile."""
    return kernel(function, forceinline=True, no_cpython_wrapper=True)


def available_cores() -> int:
    """The cores that this process may use, honouring OMP_NUM_THREADS as cluster jobs set it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores


_thread_count = available_cores()
_pool = ThreadPoolExecutor(max_workers=256)
_this_thread = threading.local()


def _replace_pool_after_fork() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max_workers=256)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool_after_fork)


def thread_count() -> int:
    return _thread_count


def set_thread_count(count: int) -> None:
    global _thread_count
    _thread_count = max(1, count)


def run_ranges(function: Callable[..., Result], length: int, *arguments: Any) -> list[Result]:
    """Call `function(start, stop, *arguments)` on one part of `range(length)` a thread.

    Within a part, all threads are taken already, so a further call is not split.
    """
    parts = min(_thread_count, length)
    if parts < 2 or getattr(_this_thread, "is_in_part", False):
        return [function(0, length, *arguments)]

    def run(part: int) -> Result:
        _this_thread.is_in_part = True
        try:
            return function(length * part // parts, length * (part + 1) // parts, *arguments)
        finally:
            _this_thread.is_in_part = False

    others = [_pool.submit(run, part) for part in range(1, parts)]
    try:
        first = run(0)
    finally:
        wait(others)
    return [first, *(other.result() for other in others)]


def run_tasks(tasks: Sequence[Callable[[], object]]) -> None:
    """Start the tasks in their order, each on the next free thread."""
    waiting = iter(tasks)
    run_ranges(lambda *_: [task() for task in waiting], len(tasks))
