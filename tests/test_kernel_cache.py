"""Compiled kernels are kept wherever that is possible, and never outlive their source."""

import importlib
import os
import pickle
import sys
import tempfile

import pytest
from numba import config
from numba.core.caching import Cache, NullCache
from numba.core.dispatcher import Dispatcher

from clinmorph.runtime import kernel_cache

SOURCES = {
    "constants": "GAIN = 2\n",
    "helper": """
from clinmorph.runtime.parallel import inline_kernel
@inline_kernel
def one():
    return 1
""",
    "main": """
from clinmorph.runtime.parallel import kernel
from toy import helper
from toy.constants import GAIN
@kernel
def answer():
    return GAIN * helper.one()
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / f"toy/{name}.py").write_text(source)
    (tmp_path / "tmp").mkdir()
    (tmp_path / "no_home").touch()  # nobody can make a folder below a file, not even root
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "no_home"))
    return tmp_path / "toy"


def run_anew():
    """As a new process would: the kernel's answer, and whether it came from the cache."""
    kernel_cache._file_digest.cache_clear()
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    answer = importlib.import_module("toy.main").answer
    return answer(), bool(answer.stats.cache_hits)


def test_only_a_change_that_bears_on_a_kernel_compiles_it_again(package):
    assert [run_anew(), run_anew()] == [(2, False), (2, True)]
    (package / "constants.py").write_text("GAIN = 2\nOTHER = 1\n")
    assert run_anew() == (2, True)
    (package / "constants.py").write_text("GAIN = 3\n")
    assert run_anew() == (3, False)
    (package / "helper.py").write_text(SOURCES["helper"].replace("return 1", "return 5"))
    assert run_anew() == (15, False)


def test_kernels_of_the_install_are_read_though_another_folder_comes_first(package, monkeypatch, tmp_path):
    run_anew()
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert run_anew() == (2, True)


def test_with_no_writable_install_or_home_only_a_private_temporary_folder_is_used(package, tmp_path):
    (package / "__pycache__").touch()
    assert [run_anew(), run_anew()] == [(2, False), (2, True)]
    (tmp_path / f"tmp/clinmorph-kernels-{os.getuid()}").chmod(0o777)
    assert [run_anew(), run_anew()] == [(2, False), (2, False)]


def test_an_index_that_names_a_vanished_module_is_replaced(package):
    run_anew()
    (index,) = package.glob("__pycache__/main.*.nbi")
    index.write_bytes(pickle.dumps(pickle.loads(index.read_bytes())) + b"cno_such_module\nType\n.")
    assert [run_anew(), run_anew()] == [(2, False), (2, True)]


@pytest.mark.parametrize("gone", ["_cache", "_load_overload", "_save_overload"])
def test_without_a_private_name_of_numbas_kernels_work_uncached(package, monkeypatch, gone):
    if gone == "_cache":  # what is put there has no effect
        monkeypatch.setattr(Dispatcher, gone, property(lambda _: NullCache(), lambda *_: None), raising=False)
    else:
        monkeypatch.delattr(Cache, gone)
    assert [run_anew(), run_anew()] == [(2, False), (2, False)]
