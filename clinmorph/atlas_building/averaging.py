"""The mean image and the mean shape of registered scans."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clinmorph.atlas.model import SHAPE_GRID
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.intensity import black_level, white_matter_level

_WHITE_MATTER_INTENSITY, _BRIGHTEST_BRAIN = 160.0, 240.0
_SHARPENING_MM, _SHARPENING_GAIN = 1.5, 1.0
_LEAST_COVERAGE = 0.2  # of the scans; fewer would show one person


def flattened(scan: Scan, is_white: np.ndarray) -> Scan:
    """Without its bias field, and with the same white matter as every other scan."""
    scan = replace(scan, data=np.maximum(scan.data - black_level(scan.data), 0))
    return replace(scan, data=scan.data / white_matter_level(scan, is_white) * _WHITE_MATTER_INTENSITY)


def deformation_mm(to_scan: Mapping) -> np.ndarray:
    """On `SHAPE_GRID`, what a mapping from an atlas does before its affine part."""
    return to_scan.then(Mapping.from_affine(to_scan.affine).inverse()).displacement_mm(SHAPE_GRID)


def centring(to_scans: Sequence[Mapping]) -> Mapping:
    """From the scans' mean shape to the atlas's. After it their deformations average to nothing."""
    drift_mm = np.asarray(sum(map(deformation_mm, to_scans))) / len(to_scans)
    return Mapping.from_displacement(SHAPE_GRID, drift_mm).inverse()


class MeanImage:
    """Running sums of `flattened` scans. Each counts where it is in view, by its weights."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.count = grid, 0
        self.total, self.coverage = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.float32)

    def add(self, scan: Scan, to_scan: Mapping) -> None:
        weights = np.ones_like(scan.data) if scan.weights is None else scan.weights
        moved = resample(np.stack([scan.data * weights, weights], -1), scan.grid, self.grid, to_scan)
        self.total += moved[..., 0]
        self.coverage += moved[..., 1]
        self.count += 1

    def finished(self, tissues: np.ndarray) -> Scan:
        """From 0 to 255. Brain that too few scans show is painted with its tissues' usual brightness."""
        shares = tissues.reshape(-1, tissues.shape[-1])[:, 1:] / np.float32(255)
        levels = (self.total.ravel() @ shares) / np.maximum(self.coverage.ravel() @ shares, 1e-6)
        lacking = np.maximum(max(1, _LEAST_COVERAGE * self.count) - self.coverage, 0)
        image = (self.total + lacking * (shares @ levels).reshape(self.grid.shape)) / (
            self.coverage + lacking
        )
        # Interpolating each subject and averaging both blur; an unsharp mask undoes part of that.
        image += _SHARPENING_GAIN * (image - smooth(image, self.grid, _SHARPENING_MM))
        image *= min(1, _BRIGHTEST_BRAIN / np.percentile(image[tissues[..., 0] < 128], 99.5))  # as T2's fluid
        return Scan(np.clip(image, 0, 255).round(), self.grid)
