"""MR artefacts from TorchIO, as a seeded MONAI transform."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
import torchio as tio
from monai.config import KeysCollection

from data_prep.slices import SeededTransform
from data_prep.volumes import as_scan, as_volume

__all__ = ["RandArtefactsd"]


class RandArtefactsd(SeededTransform):
    """Bias field, ghosting, motion and noise, each with its own probability."""

    def __init__(
        self,
        keys: KeysCollection,
        bias: float = 0.7,
        ghosting: float = 0.15,
        motion: float = 0.1,
        noise: float = 0.7,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, 1.0, allow_missing_keys)
        self.bias, self.ghosting, self.motion, self.noise = bias, ghosting, motion, noise

    def change(
        self, key: Hashable, sample: Mapping[Hashable, Any], rng: np.random.Generator
    ) -> dict[Hashable, Any]:
        scan = as_scan(sample[key])
        in_plane = tuple(axis for axis in range(3) if axis != scan.slice_axis)
        bright = float(np.percentile(scan.data.ravel()[::7], 95))
        artefacts = [
            (self.bias, tio.RandomBiasField(coefficients=0.25, order=2)),
            (self.ghosting, tio.RandomGhosting(num_ghosts=(2, 6), axes=in_plane, intensity=(0.1, 0.4))),
            (self.motion, tio.RandomMotion(degrees=1.5, translation=1.5, num_transforms=1)),
            (self.noise, tio.RandomNoise(std=(0, 0.03 * max(bright, 0)))),
        ]
        # Spacing alone: TorchIO's motion goes through ITK, which refuses a sheared grid.
        affine = np.diag([*scan.grid.spacing_mm, 1])
        image = tio.ScalarImage(tensor=torch.from_numpy(scan.data)[None], affine=affine)
        with torch.random.fork_rng(devices=[]):  # TorchIO draws from PyTorch's global generator
            torch.default_generator.manual_seed(int(rng.integers(2**31)))
            for probability, artefact in artefacts:
                if rng.random() < probability:
                    image = artefact(image)
        data = image.numpy()[0].astype(np.float32)
        return {key: as_volume(np.abs(data) if scan.data.min() >= 0 else data, scan.grid)}
