"""The transforms of a recipe that lists none, from its cohorts' `slices` and `synthesise`."""

from typing import Any

from data_prep.training.chain import Step

_SLABS: dict[str, dict[str, Any]] = {
    "clinical": {},
    "paper": {"planes": ["axial"], "spacing_mm": [7.0, 7.0], "thickness": [0.14, 0.14]},
    "none": {"planes": ["axial"], "spacing_mm": [1.5, 1.5], "thickness": [1.0, 1.0]},
}
_SLICES: dict[str, dict[str, Any]] = {
    "paper": {},
    "clinical": {
        "planes": ["axial"] * 6 + ["coronal", "sagittal"],
        "spacing_mm": [3.5, 8.0],
        "thickness": [0.25, 1.0],
        "coverage_mm": [125.0, 220.0],
        "rotation_degrees": 10.0,
        "scaling": 0.0,
    },
}


def step(target: str, keys: str = "image", **arguments: Any) -> Step:
    return {"_target_": target, "keys": keys, **arguments}


def anatomy(slices: str) -> list[Step]:
    return [step("SplitTissuesd"), step("RandAnatomyd"), step("RandSlabsd", **_SLABS[slices])]


def painting() -> list[Step]:
    return [
        step("RandContrastd"),
        step("RandWhiteMatterLesionsd", prob=0.7),
        step("RandSkullStripd"),
        step("RandScannerd"),
    ]


def preparation(slices: str) -> list[Step]:
    thinning = [step("RandSparseSlicesd", **_SLICES[slices])] if slices in _SLICES else []
    return [*thinning, step("RandArtefactsd")]
