"""The shipped atlas by lobes, white matter included."""

from functools import cache

import numpy as np

from clinmorph.atlas.labels import CORPUS_CALLOSUM_ID, LOBAR_WHITE_MATTER_IDS, TISSUES, tissue_classes
from clinmorph.atlas.model import SHIPPED_FOLDER, load_atlas
from clinmorph.io import read_labels

IMAGE = SHIPPED_FOLDER.with_name("lobes.nii.gz")
FIRST_CORTEX_ID = 210
# The right hemisphere's parcels. Each left one is the next id.
CORTEX_OF_LOBE = {
    "frontal": (
        104,
        118,
        120,
        124,
        136,
        140,
        142,
        146,
        150,
        152,
        162,
        164,
        178,
        182,
        186,
        190,
        192,
        204,
        112,
    ),
    "parietal": (106, 148, 168, 174, 176, 194, 198),
    "temporal": (116, 122, 132, 154, 170, 180, 184, 200, 202, 206),
    "occipital": (108, 114, 128, 134, 144, 156, 160, 196),
    "cingulate": (100, 138, 166),
    "insular": (102, 172),
}
# From id 81, the right and then the left: each part's name, and its word in a table of lesions.
_WHITE_MATTER = {
    **{f"{lobe} white matter": lobe for lobe in ("frontal", "occipital", "parietal", "temporal")},
    "fornix": "fornix",
    "anterior limb of the internal capsule": "internal capsule",
    "posterior limb of the internal capsule": "internal capsule",
}
_CORTEX = {f"{lobe} cortex": lobe for lobe in CORTEX_OF_LOBE}
_PARTS = {
    first + 2 * number + side: (f"{('Right', 'Left')[side]} {name}", word)
    for first, parts in ((LOBAR_WHITE_MATTER_IDS[0], _WHITE_MATTER), (FIRST_CORTEX_ID, _CORTEX))
    for number, (name, word) in enumerate(parts.items())
    for side in (0, 1)
} | {CORPUS_CALLOSUM_ID: ("Corpus callosum", "corpus callosum")}

TISSUE_OF_ID = tissue_classes(np.arange(256))
TISSUE_OF_ID[FIRST_CORTEX_ID : FIRST_CORTEX_ID + 2 * len(_CORTEX)] = TISSUES.index("cortex")


@cache
def lobe_labels() -> np.ndarray:
    """On the atlas's grid. Whatever is neither cortex nor white matter keeps the atlas's id."""
    return read_labels(IMAGE)[0]


def lobe_names() -> dict[int, str]:
    names = load_atlas().label_names | {label: name for label, (name, _) in _PARTS.items()}
    return {
        label: names[label] for label in np.flatnonzero(np.bincount(lobe_labels().ravel())).tolist() if label
    }


def lobe_of(label: int) -> str:
    """The lobe that an id of `lobe_labels` lies in, or else its part of the brain."""
    if label in _PARTS:
        return _PARTS[label][1]
    tissue = TISSUES[TISSUE_OF_ID[label]]
    if tissue in ("hippocampus", "amygdala"):
        return "temporal"
    return "cerebellum" if "cerebellar" in tissue else tissue if tissue == "brain stem" else "deep nuclei"
