"""The cases of a BIDS data set."""

import re
from pathlib import Path

from clinmorph.io import formats
from clinmorph.io.cohorts.case import Case, id_of
from clinmorph.io.cohorts.table import is_filled
from clinmorph.io.tables import read_table

_BIDS_CONTRASTS = ("T1w", "T2w", "FLAIR", "PDw", "T2starw", "inplaneT1", "inplaneT2")


def bids_cases(root: Path) -> list[Case]:
    patterns = ("sub-*/anat/sub-*", "sub-*/ses-*/anat/sub-*")
    images = [
        path
        for path in sorted(path for pattern in patterns for path in root.glob(pattern))
        if formats.image_suffix(path) in (".nii", ".nii.gz")
        and id_of(path).rpartition("_")[2] in _BIDS_CONTRASTS
        and not re.search(r"_part-(phase|real|imag)_", path.name)
    ]
    participants = {}
    if images and (root / "participants.tsv").is_file():
        rows = read_table(root / "participants.tsv", ["participant_id"]).rows
        participants = {
            row["participant_id"]: {name: cell for name, cell in row.items() if is_filled(cell)}
            for row in rows
        }
    return [Case(id_of(path), path, {}, participants.get(path.name.split("_")[0], {})) for path in images]
