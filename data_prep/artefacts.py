"""MR artefacts, as seeded MONAI transforms: TorchIO's, and quick ones for every training step."""

from collections.abc import Hashable

import numpy as np
import torch
from monai.config import KeysCollection

from clinmorph.geometry.filters import smooth
from clinmorph.geometry.sampling import spread_sample
from clinmorph.runtime.parallel import kernel
from clinmorph.segmentation.slice_stack import slices_first
from data_prep.base import Changes, Item, SeededTransform
from data_prep.synthesis.noise import smooth_noise, white_noise
from data_prep.volumes import as_scan, as_volume

__all__ = ["RandArtefactsd", "RandInterleaved", "RandScannerd"]

_BIAS_MM = 70.0
_SLICE_GAIN = 0.012
_SLICE_BLUR, _PIXEL_BLUR = (0.4, 0.55), (0.45, 1.0)  # Gaussians as wide as interpolation's, in voxels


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

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        import torchio as tio  # slow to import, and synthesis does without it

        scan = as_scan(sample[key])
        in_plane = tuple(axis for axis in range(3) if axis != scan.slice_axis)
        bright = _percentile(scan.data, 95)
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
        return {key: as_volume(np.abs(data) if scan.data.min() >= 0 else data, scan.grid, sample[key])}


class RandScannerd(SeededTransform):
    """Another sharpness, a bias field, motion, a ghost and noise, in milliseconds. What is 0 stays 0.

    Args:
        bias: the largest standard deviation of the field's logarithm.
        noise: the largest standard deviation, as a share of the head's brightness.
        motion, ghosting: their chances.
        resampled: the chance of the blur that a scan has after it was interpolated onto another's slices.
    """

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 1.0,
        bias: float = 0.15,
        noise: float = 0.06,
        motion: float = 0.25,
        ghosting: float = 0.1,
        allow_missing_keys: bool = False,
        resampled: float = 0.0,
    ) -> None:
        super().__init__(keys, prob, allow_missing_keys)
        self.bias, self.noise, self.motion, self.ghosting = bias, noise, motion, ghosting
        self.resampled = resampled

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        scan = as_scan(sample[key])
        axis = scan.slice_axis or 0
        grid, slices = slices_first(scan.grid, axis), np.ascontiguousarray(np.moveaxis(scan.data, axis, 0))
        image = slices
        if rng.random() < self.motion:
            moved = np.roll(image, rng.integers(-1, 2, 2), (1, 2))
            image = image + np.float32(rng.uniform(0, 0.25)) * (moved - image)
        if rng.random() < self.ghosting:
            along = int(rng.integers(1, 3))
            ghost = np.roll(image, rng.integers(grid.shape[along]), along)
            image = image + np.float32(rng.uniform(-0.1, 0.1)) * ghost
        out = smooth_noise(grid, _BIAS_MM, rng)
        gains = 1 + _SLICE_GAIN * white_noise(grid.shape[:1], rng) * (scan.slice_axis is not None)
        noise = self.noise * rng.random() ** 1.5 * _percentile(slices, 80)
        amounts = np.array([rng.uniform(-0.8, 0.8), rng.uniform(0, self.bias), noise], np.float32)
        _acquire(image, slices, gains, white_noise(grid.shape, rng), amounts, out)
        if self.resampled and rng.random() < self.resampled:
            sigma_voxels = np.array([rng.uniform(*_SLICE_BLUR), *[rng.uniform(*_PIXEL_BLUR)] * 2])
            out = smooth(out, grid, sigma_voxels * grid.spacing_mm) * (slices != 0)
        return {key: as_volume(np.moveaxis(out, 0, axis), scan.grid, sample[key])}


@kernel
def _acquire(
    image: np.ndarray,
    before: np.ndarray,
    gains: np.ndarray,
    noise: np.ndarray,
    amounts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sharpen in plane, shade by the field that `out` holds, and add noise. A voxel keeps its sign."""
    slices, rows, columns = image.shape
    sharpening, bias, deviation = amounts
    one, quarter, half = np.float32(1), np.float32(0.25), np.float32(0.5)
    blurred = np.empty(columns + 2, np.float32)
    for i in range(slices):
        for j in range(rows):
            above, row, below = image[i, max(j - 1, 0)], image[i, j], image[i, min(j + 1, rows - 1)]
            for k in range(columns):
                blurred[k + 1] = quarter * (above[k] + below[k]) + half * row[k]
            blurred[0], blurred[columns + 1] = blurred[1], blurred[columns]
            for k in range(columns):
                detail = row[k] - quarter * (blurred[k] + blurred[k + 2]) - half * blurred[k + 1]
                shade = one + half * bias * out[i, j, k]  # squared, it is near the exponential
                value = (row[k] + sharpening * detail) * shade * shade * gains[i] + deviation * noise[i, j, k]
                out[i, j, k] = abs(value) * np.sign(before[i, j, k])


class RandInterleaved(SeededTransform):
    """Give every second or third slice another `brightness`, as in a stack acquired in several passes."""

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        brightness: tuple[float, float] = (0.7, 0.95),
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, prob, allow_missing_keys)
        self.brightness = brightness

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        scan = as_scan(sample[key])
        if scan.slice_axis is None:
            return {}
        image, passes = scan.data.copy(), rng.choice([2, 2, 2, 3])
        np.moveaxis(image, scan.slice_axis, 0)[rng.integers(passes) :: passes] *= rng.uniform(
            *self.brightness
        )
        return {key: as_volume(image, scan.grid, sample[key])}


def _percentile(data: np.ndarray, percent: float) -> float:
    return float(np.percentile(data.ravel()[spread_sample(data.size, 2000)], percent))
