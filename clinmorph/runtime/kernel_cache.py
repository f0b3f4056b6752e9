"""Where compiled kernels are kept, and when they are stale.

Numba's own cache fails in two ways. It needs a folder that it can write, even to read, so a read-only
install with no home cannot start. And it watches only a kernel's own file, so a kernel keeps the old code
of a helper that it inlined from another.

Numba has no public way to mend either, so this leans on its private names. If they go, kernels still
work: they are compiled on every run.
"""

import hashlib
import inspect
import os
import pickle
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numba import config
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted

# An index is unpickled before its stamp is seen, and an earlier release's may name a type that has moved.
# An AttributeError is also how a private name of Numba's goes missing.
_UNREADABLE = (AttributeError, EOFError, ImportError, pickle.UnpicklingError)


class KernelCache(NullCache):
    """Loads from the first folder that has the kernel, and saves in the first that can be written."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._source = Path(inspect.getfile(dispatcher.py_func))
        _file_digest(self._source)  # now: an upgrade may replace the file while this process runs

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's public `load_overload` first imports its whole compiler and SciPy, half a second's work.
        # Machine code needs only the runtime.
        rtsys.initialize(context)
        for folder in _folders(self._source.parent):
            with suppress(OSError, *_UNREADABLE):
                if (compiled := self._in(folder)._load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in _folders(self._source.parent):
            with suppress(OSError, *_UNREADABLE):
                stored = self._in(folder)
                try:
                    stored.save_overload(signature, compiled)
                except _UNREADABLE:
                    stored.flush()
                    stored.save_overload(signature, compiled)
                return

    @cached_property
    def _stamp(self) -> str:
        parts = sorted(set(_ingredients(self._dispatcher, set())))
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()

    def _in(self, folder: Path) -> FunctionCache:
        """Numba's cache of this kernel, with our folder and our stamp."""
        function = self._dispatcher.py_func
        locator: SimpleNamespace = SimpleNamespace(
            from_function=lambda *_: locator,
            get_cache_path=lambda: str(folder),
            ensure_cache_path=lambda: folder.mkdir(parents=True, exist_ok=True),
            get_source_stamp=lambda: self._stamp,
            get_disambiguator=lambda: str(function.__code__.co_firstlineno),
        )
        implementation = type("Located", (CompileResultCacheImpl,), {"_locator_classes": [locator]})
        cache_class: Callable[..., FunctionCache] = type(
            "LocatedCache", (FunctionCache,), {"_impl_class": implementation}
        )
        return cache_class(function)


def _folders(package: Path) -> Iterator[Path]:
    name = f"{package.name}_{hashlib.sha256(os.fsencode(package)).hexdigest()[:16]}"
    if chosen := getattr(config, "CACHE_DIR", ""):
        yield Path(chosen, name)
    yield package / "__pycache__"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        yield user_cache / "clinmorph" / "kernels" / name
    if private := _private_temporary_folder():
        yield private / name


def _private_temporary_folder() -> Path | None:
    """Cached kernels are code, so a folder that another user owns or can write is never used."""
    with suppress(OSError, AttributeError):  # Windows has no user ids, and always a home
        folder = Path(tempfile.gettempdir(), f"clinmorph-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return None


def _ingredients(value: Any, seen: set[int]) -> Iterator[str]:
    """What compiling `value` depends on: the files of all that it calls, and the constants that it reads."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if is_jitted(value):
        function = value.py_func
        yield _file_digest(Path(inspect.getfile(function)))
        options = {key: sorted(v) if isinstance(v, set) else v for key, v in value.targetoptions.items()}
        yield repr(sorted(options.items()))
        for name, used in _globals_used(function):
            constant = _spelled(used)
            yield from [f"{function.__name__}: {name} = {constant}"] if constant else _ingredients(used, seen)
    elif definition := getattr(value, "_defn", None):  # an intrinsic
        yield _file_digest(Path(inspect.getfile(definition)))


def _globals_used(function: Any) -> Iterator[tuple[str, Any]]:
    """Also those reached through a module of the same package, as in `lanes.load`."""
    names, package = _names(function.__code__), function.__module__.partition(".")[0]
    for name in names & function.__globals__.keys():
        value = function.__globals__[name]
        if not isinstance(value, ModuleType):
            yield name, value
        elif value.__name__.partition(".")[0] == package:
            yield from ((f"{name}.{inner}", vars(value)[inner]) for inner in names & vars(value).keys())


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, CodeType)))


def _spelled(value: Any) -> str:
    """A constant, which Numba freezes into the machine code. Anything else gives an empty string."""
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_spelled, value))})"
    return repr(value) if isinstance(value, int | float | str) else ""


@cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
