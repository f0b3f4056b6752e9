"""Threads, timing and progress: what any layer may use.

`kernel_cache` looks for a compiled kernel in `NUMBA_CACHE_DIR`; the install's `__pycache__`;
`clinmorph/kernels` in `XDG_CACHE_HOME` or `~/.cache`; and `clinmorph-kernels-<uid>` in `TMPDIR`, if this user
alone has access. A kernel is stamped with its source file, those of all that it calls, and the constants that
it reads, so an upgrade never runs a stale one.
"""
