"""Which scans of a cohort train, and which are held out."""

import hashlib
import re
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

from clinmorph.errors import InputError
from clinmorph.io.cohorts import Case, read_cohort
from data_prep.training.sources import located

__all__ = ["Cohort"]

_HELD_OUT = ("val", "valid", "validation")
_PATIENT_COLUMNS = ("patient", "patient_id", "subject", "subject_id", "participant_id")


@dataclass(frozen=True)
class Cohort:
    """Scans to train on.

    Args:
        path: a folder or a table, or a public set such as `data:ixi`.
        copies: samples prepared from each training scan. More give more variety, and more weight.
        slices: simulate thick slices: `clinical` slabs in any plane, or the `paper`'s one slice in seven.
        synthesise: make sick heads of any contrast from its labelled T1 scans.
        label_maps: its files are whole-head label maps with FreeSurfer's ids. They are always synthesised.
        visits: for the tissue network, its sequences of one visit must agree, in place of any labels.
        held_out_copies: samples prepared from each held-out scan.
        only: a pattern such as `*_FLAIR`. Scans whose ids do not match it are left out.
        wmh: where masks of white-matter hyperintensities lie in the folder, with `{}` for the patient.
    """

    path: str
    copies: int = 4
    slices: Literal["none", "clinical", "paper"] = "none"
    synthesise: bool = False
    label_maps: bool = False
    visits: bool = False
    held_out_copies: int = 1
    only: str = "*"
    wmh: str | None = None

    def synthesises(self, case: Case) -> bool:
        has_mask = bool(case.files.keys() & {"confidence", "lesions"})  # it would not follow the new head
        return self.label_maps or (self.synthesise and "labels" in case.files and not has_mask)


def split_cohort(cohort: Cohort, held_out: float) -> tuple[list[Case], list[Case]]:
    """Training and held-out cases: by the table's `split` column, or else a share of the patients."""
    if (fewest := min(cohort.copies, cohort.held_out_copies)) < 1:
        raise InputError(f"{cohort.path} needs at least one copy of each scan, not {fewest}.")
    path = Path(located(cohort.path))
    cases = [case for case in read_cohort(path) if fnmatchcase(case.id, cohort.only)]
    if not cases:
        raise InputError(f"No id in {cohort.path} matches {cohort.only!r}.")
    if cohort.wmh is not None:
        cases = [
            replace(case, files={"wmh": path / cohort.wmh.replace("{}", _patient(case))}) for case in cases
        ]
    splits = {case.id: case.fields.get("split", "train").lower() for case in cases}
    for name, split in splits.items():
        if split not in ("train", "training", "test", *_HELD_OUT):
            raise InputError(f"{cohort.path} gives {name} the split {split!r}. Use train, val or test.")
    cases = [case for case in cases if splits[case.id] != "test"]
    held = {case.id for case in cases if splits[case.id] in _HELD_OUT} or _some_patients(cases, held_out)
    if len(held) == len(cases):
        raise InputError(f"{cohort.path} has no scan to train on: all are marked val or test.")
    return [case for case in cases if case.id not in held], [case for case in cases if case.id in held]


def same_visit(case: Case, cases: list[Case]) -> list[Case]:
    """The other scans of its visit: by a `visit` column, or else by the id less its last `_` part."""

    def visit(one: Case) -> tuple[str, str]:
        return _patient(one), one.fields.get("visit") or one.id.rpartition("_")[0] or one.id

    return [other for other in cases if other.id != case.id and visit(other) == visit(case)]


def _some_patients(cases: list[Case], share: float) -> set[str]:
    """All the scans of a share of the patients: a follow-up scan in training would flatter the score."""
    patients = {case.id: _patient(case) for case in cases}
    if len(set(patients.values())) < 2:
        patients = {case.id: case.id for case in cases}
    ranked = sorted(set(patients.values()), key=lambda name: hashlib.sha256(name.encode()).digest())
    count = min(max(round(share * len(ranked)), share > 0), len(ranked) - 1)
    return {name for name, patient in patients.items() if patient in ranked[:count]}


def _patient(case: Case) -> str:
    """A patient column, or else the id up to its first number: `patient01_study2` is `patient01`."""
    for column in _PATIENT_COLUMNS:
        if column in case.fields:
            return case.fields[column]
    match = re.match(r"sub-[^_]+|\D*\d+", case.id)
    return match[0] if match else case.id
