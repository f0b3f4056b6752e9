"""ConvexAdam on MIND features, in the brain's box. It has no affine step, so it gets Greedy's."""

import time
from ast import literal_eval

import nibabel as nib
import numpy as np
import torch
from convexAdam.convex_adam_MIND import convex_adam_pt
from picsl_greedy import Greedy3D

from benchmarks.peers.fields import grid_points_mm, write_field
from benchmarks.peers.run_greedy import align

# The arguments of `convex_adam_pt`. Lengths are in voxels of 1.5 mm.
SETTINGS = {
    "mind_r": "1",
    "mind_d": "2",
    "grid_sp": "4",
    "disp_hw": "2",
    "grid_sp_adam": "2",
    "lambda_weight": "2.5",
    "selected_niter": "80",
}


def register(threads: int, settings: dict[str, str]) -> float:
    torch.set_num_threads(threads)
    greedy, arguments = Greedy3D(), {name: literal_eval(value) for name, value in settings.items()}
    start = time.perf_counter()
    align(greedy, threads)
    greedy.execute(
        f"-threads {threads} -V 0 -rf fixed.nii -rm moving.nii moved.nii -rm mask.nii brain.nii -r affine.mat"
    )
    fixed, moved, brain = (
        nib.Nifti1Image.from_filename(f"{name}.nii") for name in ("fixed", "moved", "brain")
    )
    inside = np.argwhere(brain.get_fdata() > 0.5)
    box = tuple(map(slice, inside.min(axis=0), inside.max(axis=0) + 1))
    pair = (torch.from_numpy(image.get_fdata(dtype=np.float32)[box].copy()) for image in (fixed, moved))
    voxels = np.zeros((*fixed.shape, 3))
    voxels[box] = convex_adam_pt(*pair, **arguments, dtype=torch.float32, device=torch.device("cpu"))
    seconds = time.perf_counter() - start
    moved_mm = grid_points_mm(fixed) + voxels @ fixed.affine[:3, :3].T
    write_field(fixed, nib.affines.apply_affine(np.loadtxt("affine.mat"), moved_mm))
    return seconds
