"""Compile the default's kernels on two cores. Numba would take them one by one, as each is first called.

A second process works from the other end of the list, and the two meet in the kernels' cache. The list only
saves time: a kernel that it lacks, or gives other types, is compiled when it is called.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module

from numba.core import event, sigutils
from numba.extending import is_jitted

from clinmorph.runtime.parallel import thread_count
from clinmorph.runtime.progress import Progress

STAGE = "compiling, on the first run only"

_F1, _F2, _F3, _F4 = (f"f4[{':, ' * count}::1]" for count in range(4))
_D1, _D2, _D3 = (f"f8[{':, ' * count}::1]" for count in range(3))
_B1, _B3, _B4 = (f"u1[{':, ' * count}::1]" for count in (0, 2, 3))
_BANDED, _RANGE = f"{_F2}, i8[::1], i8[::1]", "i8, i8"
KERNELS = (
    (
        "solvers.affine.kernels.optimise_poses",
        f"{_RANGE}, Tuple(({_F3}, {_F3}, {_D2})), Tuple(({_F2}, {_F1}, i8[::1], b1)), "
        f"Tuple((f8, {_D1}, f8, i8)), {_D3}, {_D2}, {_D1}",
    ),
    ("geometry.filters._filter_rows", f"{_RANGE}, {_F3}, {_BANDED}, {_F2}"),
    ("geometry.filters._filter_lines", f"{_RANGE}, {_F2}, {_BANDED}, {_F2}"),
    ("geometry.channels._filter", f"{_RANGE}, {_B4}, UniTuple(Tuple(({_BANDED})), 3), {_B4}"),
    ("io.transforms._store_rounded", f"{_D2}, {_D2}, {_F2}, i8"),
    ("solvers.refinement.kernels.window_sums", f"{_RANGE}, {_F4}, i8[::1], {_F4}"),
    ("solvers.refinement.kernels.local_correlation", f"{_RANGE}, {_F4}, {_F4}"),
    ("solvers.refinement.kernels.correlation_gradient", f"{_RANGE}, {_F3}, {_F3}, {_F4}, {_F4}, {_F4}"),
    ("solvers.refinement.kernels.adam_step", f"{_F2}, {_F2}, {_F2}, i8, f8, f8"),
    ("solvers.refinement.kernels.roughness", f"{_F4}, {_D1}, f8, f8, {_F4}"),
    ("solvers.refinement.kernels.warp_atlas", f"{_RANGE}, {_F3}, {_F2}, {_F4}, {_F3}, {_F3}, {_F4}, {_F4}"),
    (
        "solvers.refinement.kernels.tissue_mismatch",
        f"{_RANGE}, {_B4}, {_F2}, {_F4}, {_B4}, {_F3}, {_F1}, {_F4}",
    ),
    ("segmentation.naming._nearest_of_class", f"{_D2}, i1[::1], {_B3}, {_B1}, {_D2}, i8[:, ::1], {_B1}"),
    ("geometry.channels._sample", f"{_D2}, {_B4}, {_D2}, f4, {_F2}, i8"),
    ("geometry.kernels.determinants", f"{_RANGE}, {_F4}, {_F3}"),
    ("geometry.kernels.sample_slice_confidence", f"{_D2}, UniTuple(i8, 3), {_D2}, i8, f8, {_F1}"),
    ("geometry.votes.sample_labels", f"{_D2}, {_B3}, {_B4}, {_B1}, {_D2}, {_B1}"),
    ("geometry.kernels.sample_linear", f"{_D2}, {_B4}, {_D2}, {_F2}"),
    ("geometry.kernels.sample_linear", f"{_D2}, {_F4}, {_D2}, {_F2}"),
    ("geometry.kernels.invert_field", f"{_RANGE}, {_F4}, {_D2}, {_D2}, f8, {_F4}"),
    ("geometry.kernels.move_by_field", f"{_D2}, {_F4}, {_D2}"),
    ("geometry.kernels.move_by_matrix", f"{_D2}, {_D2}"),
    ("geometry.kernels.grid_points", f"{_RANGE}, i8, i8, {_D2}"),
)


@dataclass
class _AtFirstCompiling(event.Listener):
    call: Callable[[], None] | None

    def on_start(self, event: event.Event) -> None:
        call, self.call = self.call, None
        if call:
            call()

    def on_end(self, event: event.Event) -> None:
        pass


def warm_up(progress: Progress) -> None:
    """Load the kernels, and tell `progress` if any must be compiled."""
    with ExitStack() as stack:

        def share_the_work() -> None:
            progress(STAGE, 0.0)
            if thread_count() > 1:
                environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
                command = [sys.executable, "-P", "-m", __name__]
                helper = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
                stack.enter_context(helper)
                stack.callback(helper.kill)

        with event.install_listener("numba:compile", _AtFirstCompiling(share_the_work)):
            _compile(KERNELS)


def _compile(kernels: Iterable[tuple[str, str]]) -> None:
    for path, types in kernels:
        module, _, name = path.rpartition(".")
        if is_jitted(kernel := getattr(import_module(f"clinmorph.{module}"), name)):
            kernel.compile(sigutils.normalize_signature(f"({types})")[0])


if __name__ == "__main__":
    gc.disable()  # the compiler makes millions of objects, and this process is short-lived
    _compile(reversed(KERNELS))
