"""Neuromorphometrics label ids, and the tissue classes that group them."""

import numpy as np

VENTRICLE_IDS = (4, 11, 49, 50, 51, 52)
CORTEX_IDS = tuple(range(100, 208))
LOBAR_WHITE_MATTER_IDS = tuple(range(81, 96))
RIGHT_WHITE_MATTER_ID, LEFT_WHITE_MATTER_ID = 44, 45
CORPUS_CALLOSUM_ID = 95
# Fluid about the brain: labelled by some protocols, but no part of it.
OUTER_FLUID_IDS = (1,)

# Left and right share a class: the atlas tells them apart. Sixteen classes fill one vector register.
TISSUE_IDS: dict[str, tuple[int, ...]] = {
    "background": (0,),
    "cortex": (*CORTEX_IDS, 75, 76),
    "white matter": (RIGHT_WHITE_MATTER_ID, LEFT_WHITE_MATTER_ID, *LOBAR_WHITE_MATTER_IDS),
    "lateral ventricle": (49, 50, 51, 52),
    "third and fourth ventricle": (4, 11),
    "cerebellar cortex": (38, 39, 71, 72, 73),
    "cerebellar white matter": (40, 41),
    "brain stem": (35,),
    "ventral diencephalon": (61, 62),
    "thalamus": (59, 60),
    "caudate": (36, 37),
    "putamen": (57, 58),
    "pallidum": (55, 56),
    "accumbens": (23, 30),
    "hippocampus": (47, 48),
    "amygdala": (31, 32),
}
TISSUES = tuple(TISSUE_IDS)
# The coarser groups that say where a white-matter lesion can be, and which zone it is in.
COMPARTMENTS = {
    "white matter": ("white matter",),
    "cortex": ("cortex", "hippocampus", "amygdala"),
    "lateral ventricles": ("lateral ventricle",),
    "deep nuclei": ("ventral diencephalon", "thalamus", "caudate", "putamen", "pallidum", "accumbens"),
    "infratentorial": ("cerebellar cortex", "cerebellar white matter", "brain stem"),
}


def tissue_classes(labels: np.ndarray) -> np.ndarray:
    """The index into `TISSUES` of each label. Ids that no class lists are background."""
    table = np.zeros(257, np.uint8)
    for index, ids in enumerate(TISSUE_IDS.values()):
        table[list(ids)] = index
    return table[labels if labels.dtype == np.uint8 else np.clip(labels.astype(np.int64), 0, 256)]


def merge_white_matter(labels: np.ndarray, is_right: np.ndarray) -> np.ndarray:
    """Turn lobar white matter (81-95) into 44 and 45. `is_right` divides the corpus callosum."""
    lobar = np.isin(labels, LOBAR_WHITE_MATTER_IDS)
    right = np.where(labels == CORPUS_CALLOSUM_ID, is_right, labels % 2 == 1)
    merged = labels.copy()
    merged[lobar] = np.where(right[lobar], RIGHT_WHITE_MATTER_ID, LEFT_WHITE_MATTER_ID)
    return merged
