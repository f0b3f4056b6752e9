"""NiftyReg: block matching for the rigid and affine steps, then B-splines inside the brain's mask."""

import shutil
import subprocess
import time

import nibabel as nib
import numpy as np

from benchmarks.peers.fields import write_field

if not shutil.which("reg_f3d"):
    raise ImportError("NiftyReg's programs are not on the PATH.")

SETTINGS = {"affine": "-ln 3 -lp 2", "deformable": "--lncc -2 -sx -5 -be 0.003 -maxit 100"}


def register(threads: int, settings: dict[str, str]) -> float:
    def run(command: str) -> None:
        subprocess.run([*command.split(), "-voff", "-omp", str(threads)], check=True)

    start = time.perf_counter()
    run(f"reg_aladin -ref fixed.nii -flo moving.nii -aff affine.txt -res moved.nii {settings['affine']}")
    run("reg_resample -ref fixed.nii -flo mask.nii -trans affine.txt -inter 0 -res brain.nii")
    run(
        "reg_f3d -ref fixed.nii -flo moving.nii -aff affine.txt -rmask brain.nii -cpp splines.nii "
        f"-res moved.nii {settings['deformable']}"
    )
    seconds = time.perf_counter() - start
    subprocess.run(["reg_transform", "-ref", "fixed.nii", "-def", "splines.nii", "points.nii"], check=True)
    fixed, points = (nib.Nifti1Image.from_filename(f"{name}.nii") for name in ("fixed", "points"))
    write_field(fixed, np.asarray(points.dataobj)[:, :, :, 0])
    return seconds
