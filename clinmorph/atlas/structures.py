"""The structures that are scored: each is a name and the label ids that make it up."""

import numpy as np

from clinmorph.atlas.labels import CORTEX_IDS, VENTRICLE_IDS

Structures = dict[str, tuple[int, ...]]

_RIGHT_AND_LEFT: dict[str, tuple[tuple[int, ...], tuple[int, ...]]] = {
    "cortex": (CORTEX_IDS[0::2], CORTEX_IDS[1::2]),
    "white matter": ((44,), (45,)),
    "lateral ventricle": ((51,), (52,)),
    "inferior lateral ventricle": ((49,), (50,)),
    "thalamus": ((59,), (60,)),
    "caudate": ((36,), (37,)),
    "putamen": ((57,), (58,)),
    "pallidum": ((55,), (56,)),
    "accumbens": ((23,), (30,)),
    "hippocampus": ((47,), (48,)),
    "amygdala": ((31,), (32,)),
    "ventral diencephalon": ((61,), (62,)),
    "cerebellar cortex": ((38,), (39,)),
    "cerebellar white matter": ((40,), (41,)),
}

VENTRICLES: Structures = {"ventricles": VENTRICLE_IDS}
BRAIN_STRUCTURES: Structures = {
    **{
        f"{side} {name}": ids
        for name, sides in _RIGHT_AND_LEFT.items()
        for side, ids in zip(("right", "left"), sides, strict=True)
    },
    "third ventricle": (4,),
    "fourth ventricle": (11,),
    "brain stem": (35,),
}


def number_structures(labels: np.ndarray, structures: Structures) -> np.ndarray:
    """Give each voxel its structure's place in `structures`, from 1, or 0 if it is in none."""
    numbers = {label: number for number, ids in enumerate(structures.values(), 1) for label in ids}
    if not numbers:
        return np.zeros(labels.shape, np.int32)
    if labels.dtype == np.uint8:
        return np.array([numbers.get(label, 0) for label in range(256)], np.int32)[labels]
    ids = np.array(sorted(numbers))
    places = np.searchsorted(ids, labels).clip(max=len(ids) - 1)
    return np.where(ids[places] == labels, np.array([numbers[i] for i in ids], np.int32)[places], 0)
