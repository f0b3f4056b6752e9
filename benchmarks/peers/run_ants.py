"""ANTs: rigid and affine by mutual information, then SyN by cross-correlation, inside the brain's mask."""

import time

import ants
import numpy as np

# A `preset`, such as SyN, runs that transform of ANTsPy with its defaults instead.
SETTINGS = {"preset": "", "syn": "0.25,3,0", "radius": "2", "iterations": "100x70x20", "mask": "mask.nii"}


def register(threads: int, settings: dict[str, str]) -> float:
    fixed = ants.image_read("fixed.nii")
    # SyN pays for every voxel, so the empty space about the head is cut away.
    head = np.argwhere(fixed.numpy() > 0.1 * np.percentile(fixed.numpy(), 99.5))
    box = np.maximum(head.min(axis=0) - 3, 0), np.minimum(head.max(axis=0) + 4, fixed.shape)
    ants.image_write(ants.crop_indices(fixed, box[0].tolist(), box[1].tolist()), "head.nii")
    information = "Mattes[head.nii,moving.nii,1,32,Regular,0.25]"
    correlation = f"CC[head.nii,moving.nii,1,{settings['radius']}]"
    mask = f"[NULL,{settings['mask']}]"
    command = f"""
        -d 3 --float 1 --random-seed 1 -w [0.005,0.995] -z 1 -o found -r [head.nii,moving.nii,1]
        -t Rigid[0.1] -m {information} -c [200x100,1e-6,10] -f 4x2 -s 2x1vox -x [NULL,NULL]
        -t Affine[0.1] -m {information} -c [200x100,1e-6,10] -f 4x2 -s 2x1vox -x {mask}
        -t SyN[{settings["syn"]}] -m {correlation} -c [{settings["iterations"]},1e-6,10]
            -f 4x2x1 -s 1x0.5x0vox -x {mask}
    """
    start = time.perf_counter()
    if settings["preset"]:
        images = (ants.image_read(name) for name in ("head.nii", "moving.nii"))
        ants.registration(*images, settings["preset"], outprefix="found", random_seed=1)
    else:
        ants.registration(command.split(), None)
    seconds = time.perf_counter() - start
    transforms = ["found1Warp.nii.gz", "found0GenericAffine.mat"]
    whole = ants.apply_transforms(fixed, ants.image_read("moving.nii"), transforms, compose="whole")
    ants.image_write(ants.image_read(whole), "field.nii")
    return seconds
