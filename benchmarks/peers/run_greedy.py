"""Greedy: rigid by mutual information, then affine and deformable by local correlation."""

import time

from picsl_greedy import Greedy3D

SETTINGS = {"deformable": "-m NCC 3x3x3 -n 100x50x20 -s 1.5vox 0.5vox"}


def align(greedy: Greedy3D, threads: int) -> None:
    """Write `affine.mat`, from the scan's RAS points to the atlas's."""
    common = _common(threads)
    greedy.execute(f"{common} -a -dof 6 -ia-image-centers -m NMI -n 100x50x0 -o rigid.mat")
    greedy.execute(f"{common} -a -dof 12 -ia rigid.mat -m NCC 2x2x2 -n 100x50x0 -o affine.mat")


def register(threads: int, settings: dict[str, str]) -> float:
    greedy = Greedy3D()
    start = time.perf_counter()
    align(greedy, threads)
    # -wp 0 saves the field unrounded: the default rounding would add folds that the search never made.
    greedy.execute(f"{_common(threads)} -it affine.mat {settings['deformable']} -wp 0 -o warp.nii")
    seconds = time.perf_counter() - start
    greedy.execute(f"-threads {threads} -V 0 -wp 0 -rf fixed.nii -r warp.nii affine.mat -rc field.nii")
    return seconds


def _common(threads: int) -> str:
    return f"-threads {threads} -V 0 -i fixed.nii moving.nii"
