"""How a process of a training uses the machine."""

import ctypes
import platform

from threadpoolctl import threadpool_limits

from clinmorph.runtime.parallel import set_thread_count

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX = -1, -2, -4


def keep_freed_memory() -> None:
    """Stop glibc from handing each large array back to the system, which can double the time of a step."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1), (_M_TOP_PAD, 2**28)):
            ctypes.CDLL(None).mallopt(option, value)


def become_worker(threads: int) -> None:
    """Left alone, our kernels and NumPy's matrix products would each take every core in every worker."""
    set_thread_count(threads)
    threadpool_limits(threads)
    keep_freed_memory()
