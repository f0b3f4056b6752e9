"""Tables that give a label map its names and colours in ITK-SNAP, Slicer, freeview and FSLeyes."""

import colorsys
import re
from collections.abc import Mapping
from pathlib import Path

from clinmorph.atlas.labels import CORTEX_IDS, OUTER_FLUID_IDS
from clinmorph.io.atomic import whole_file
from clinmorph.io.tables import write_rows
from clinmorph.pictures.drawing import GOLDEN_RATIO

FOLDER = "viewers"
FLUID_NAME = {OUTER_FLUID_IDS[0]: "Fluid about the brain"}
# By the end of its file's name, each viewer's line for the background and for a label.
FORMATS = {
    "_itksnap.txt": (
        '# ITK-SnAP Label Description File\n0 0 0 0 0 0 0 "Clear Label"',
        '{label} {r} {g} {b} 1 1 1 "{name}"',
    ),
    "_slicer.ctbl": ("0 Background 0 0 0 0", "{label} {word} {r} {g} {b} 255"),
    "_freeview.txt": ("0 Unknown 0 0 0 0", "{label} {word} {r} {g} {b} 0"),
    "_fsleyes.lut": ("0 0.000 0.000 0.000 Background", "{label} {red:.3f} {green:.3f} {blue:.3f} {name}"),
}
# By FreeSurfer's name less its side: our right and left ids, and then FreeSurfer's.
_FREESURFER_PAIRS: dict[str, tuple[tuple[int, ...], tuple[int, ...], int, int]] = {
    "Cerebral-Cortex": (CORTEX_IDS[0::2], CORTEX_IDS[1::2], 42, 3),
    "Cerebral-White-Matter": ((44,), (45,), 41, 2),
    "Lateral-Ventricle": ((51,), (52,), 43, 4),
    "Inf-Lat-Vent": ((49,), (50,), 44, 5),
    "Cerebellum-White-Matter": ((40,), (41,), 46, 7),
    "Cerebellum-Cortex": ((38,), (39,), 47, 8),
    "Thalamus": ((59,), (60,), 49, 10),
    "Caudate": ((36,), (37,), 50, 11),
    "Putamen": ((57,), (58,), 51, 12),
    "Pallidum": ((55,), (56,), 52, 13),
    "Hippocampus": ((47,), (48,), 53, 17),
    "Amygdala": ((31,), (32,), 54, 18),
    "Accumbens-area": ((23,), (30,), 58, 26),
    "VentralDC": ((61,), (62,), 60, 28),
    "Basal-Forebrain": ((76,), (75,), 866, 865),
}
_FREESURFER = {
    1: (24, "CSF"),
    4: (14, "3rd-Ventricle"),
    11: (15, "4th-Ventricle"),
    35: (16, "Brain-Stem"),
    **dict.fromkeys((71, 72, 73), (172, "Vermis")),
    **{
        label: (theirs, f"{side}-{name}")
        for name, (right, left, their_right, their_left) in _FREESURFER_PAIRS.items()
        for side, ours, theirs in (("Right", right, their_right), ("Left", left, their_left))
        for label in ours
    },
}


def write_colour_table(path: Path, ending: str, names: Mapping[int, str]) -> None:
    background, line = FORMATS[ending]
    lines = [background]
    for label in sorted(names.keys() - {0}):
        hue, saturation = (0.14 + label * GOLDEN_RATIO) % 1, (0.8, 0.45, 0.65)[label % 3]
        red, green, blue = shares = colorsys.hsv_to_rgb(hue, saturation, (1.0, 0.8)[label // 3 % 2])
        r, g, b = (round(255 * share) for share in shares)
        name = " ".join(names[label].replace('"', "'").split()) or f"Label {label}"
        word = re.sub(r"[\s#]+", "_", name)
        lines.append(
            line.format(label=label, name=name, word=word, r=r, g=g, b=b, red=red, green=green, blue=blue)
        )
    with whole_file(path) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")


def write_freesurfer_ids(path: Path, names: Mapping[int, str]) -> None:
    rows = ([label, names[label], *_FREESURFER.get(label, ("", ""))] for label in sorted(names))
    write_rows(path, ["id", "name", "freesurfer_id", "freesurfer_name"], rows)
