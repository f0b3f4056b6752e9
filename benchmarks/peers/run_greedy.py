"""Greedy: rigid by mutual information, then affine and deformable by local correlation."""

import time

from picsl_greedy import Greedy3D

SETTINGS = {"deformable": "-m NCC 3x3x3 -n 100x50x20 -s 3vox 1vox"}


def register(threads: int, settings: dict[str, str]) -> float:
    greedy = Greedy3D()
    common = f"-threads {threads} -V 0 -i fixed.nii moving.nii"
    start = time.perf_counter()
    greedy.execute(f"{common} -a -dof 6 -ia-image-centers -m NMI -n 100x50x0 -o rigid.mat")
    greedy.execute(f"{common} -a -dof 12 -ia rigid.mat -m NCC 2x2x2 -n 100x50x0 -o affine.mat")
    # -wp 0 saves the field unrounded: the default rounding would add folds that the search never made.
    greedy.execute(f"{common} -it affine.mat {settings['deformable']} -wp 0 -o warp.nii")
    seconds = time.perf_counter() - start
    greedy.execute(f"-threads {threads} -V 0 -wp 0 -rf fixed.nii -r warp.nii affine.mat -rc field.nii")
    return seconds
