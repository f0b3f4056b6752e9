"""Anatomical names of the Neuromorphometrics label ids."""

from collections.abc import Iterable

from clinmorph.atlas.structures import BRAIN_STRUCTURES

_VERMIS = {
    71: "cerebellar vermis, lobules I-V",
    72: "cerebellar vermis, lobules VI-VII",
    73: "cerebellar vermis, lobules VIII-X",
}
# (right, left), where no scored structure has the name
_PAIRED = {(23, 30): "accumbens area", (44, 45): "cerebral white matter", (76, 75): "basal forebrain"}
# The right parcel's id. The left one's is one more.
_CORTEX = {
    100: "anterior cingulate gyrus",
    102: "anterior insula",
    104: "anterior orbital gyrus",
    106: "angular gyrus",
    108: "calcarine cortex",
    112: "central operculum",
    114: "cuneus",
    116: "entorhinal area",
    118: "frontal operculum",
    120: "frontal pole",
    122: "fusiform gyrus",
    124: "gyrus rectus",
    128: "inferior occipital gyrus",
    132: "inferior temporal gyrus",
    134: "lingual gyrus",
    136: "lateral orbital gyrus",
    138: "middle cingulate gyrus",
    140: "medial frontal cortex",
    142: "middle frontal gyrus",
    144: "middle occipital gyrus",
    146: "medial orbital gyrus",
    148: "postcentral gyrus, medial segment",
    150: "precentral gyrus, medial segment",
    152: "superior frontal gyrus, medial segment",
    154: "middle temporal gyrus",
    156: "occipital pole",
    160: "occipital fusiform gyrus",
    162: "opercular part of the inferior frontal gyrus",
    164: "orbital part of the inferior frontal gyrus",
    166: "posterior cingulate gyrus",
    168: "precuneus",
    170: "parahippocampal gyrus",
    172: "posterior insula",
    174: "parietal operculum",
    176: "postcentral gyrus",
    178: "posterior orbital gyrus",
    180: "planum polare",
    182: "precentral gyrus",
    184: "planum temporale",
    186: "subcallosal area",
    190: "superior frontal gyrus",
    192: "supplementary motor cortex",
    194: "supramarginal gyrus",
    196: "superior occipital gyrus",
    198: "superior parietal lobule",
    200: "superior temporal gyrus",
    202: "temporal pole",
    204: "triangular part of the inferior frontal gyrus",
    206: "transverse temporal gyrus",
}


def label_names(ids: Iterable[int]) -> dict[int, str]:
    """The name of each id but 0."""
    names = {own[0]: name for name, own in BRAIN_STRUCTURES.items() if len(own) == 1} | _VERMIS
    pairs = _PAIRED | {(right, right + 1): name for right, name in _CORTEX.items()}
    for (right, left), name in pairs.items():
        names[right], names[left] = f"right {name}", f"left {name}"
    return {int(label): _sentence_case(names.get(label, f"label {label}")) for label in ids if label}


def _sentence_case(name: str) -> str:
    return name[0].upper() + name[1:]
