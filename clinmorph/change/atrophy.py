"""The change in the volume of the brain and of the ventricles, measured on the pair itself."""

import numpy as np

from clinmorph.change.halfway import Halfway
from clinmorph.change.motion import Motion
from clinmorph.geometry.filters import smooth

_BORDER_MM = 2.0
_FAINTEST_FLUID = 0.3


def volume_changes(pair: Halfway, motion: Motion, fluid_level: float) -> tuple[float, float]:
    """Of the tissue and of the ventricles, each as a share of its mean volume where both scans have data.

    The field's divergence gives what has moved. Sulci and horns are too thin for a smooth field to follow,
    so the difference that it leaves at the borders with fluid is added, as a boundary shift integral does.
    """
    grid, compared, seen = motion.grid, pair.compared[motion.box], pair.seen[motion.box]
    growth = sum(
        np.gradient(motion.field_mm[..., axis], grid.spacing_mm[axis], axis=axis) for axis in range(3)
    )
    tissue, ventricles = pair.tissue[motion.box], pair.ventricles[motion.box]
    is_deep = smooth(tissue, grid, _BORDER_MM) > 0.95
    left = compared * (motion.difference - motion.difference[compared & is_deep].mean())
    # Fluid that is as bright as the tissue, as on a proton-density scan, shows no shift.
    more_fluid = left * (fluid_level - 1) / max((fluid_level - 1) ** 2, _FAINTEST_FLUID**2)
    near_ventricles = smooth(ventricles, grid, _BORDER_MM) > 0.05

    def change(share: np.ndarray, shifted: float) -> float:
        return float(((growth * share)[seen].sum() + shifted) / max(share[seen].sum(), 1))

    return change(tissue, -more_fluid[~is_deep].sum()), change(ventricles, more_fluid[near_ventricles].sum())
