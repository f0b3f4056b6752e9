"""Measure every method on every scan, holding one scan's images at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from clinmorph.atlas import Atlas, Target, load_atlas
from clinmorph.errors import InputError
from clinmorph.evaluation.averages import Averages
from clinmorph.evaluation.registered import Registered, atlas_of, is_same_target, load_registered
from clinmorph.evaluation.scan_measures import measure_scan
from clinmorph.evaluation.sources import Source, Sources, some
from clinmorph.evaluation.truth import Truth, read_truth
from clinmorph.io.cohorts import Case
from clinmorph.results.folder import read_result
from clinmorph.runtime.progress import Progress


@dataclass(frozen=True)
class Row:
    """`status` is the result's own (ok, check, failed), or missing. `values` lacks what was not measured."""

    id: str
    method: str
    status: str
    values: dict[str, float] = field(default_factory=dict)


class Evaluation:
    """The rows and running averages of a comparison.

    Attributes:
        notes: what the user must know of scans that could not be paired, and the readers' warnings.
        truth_kinds: those of labels, brain, ventricles and lesions that at least one scan had.
    """

    def __init__(self, sources: Sources, cases: Sequence[Case], atlas: Path | None) -> None:
        self.sources, self.cases = sources, {case.id: case for case in cases}
        self.ids = list(dict.fromkeys([*self.cases, *(name for by_id in sources.values() for name in by_id)]))
        self.atlases = _atlases(sources, atlas)
        self.averages = {method: Averages(atlas.grid) for method, atlas in self.atlases.items()}
        self.rows: list[Row] = []
        self.structures: list[str] = []
        self.truth_kinds: set[str] = set()
        self.notes = self._check_pairing()
        self._warned_ids: dict[str, dict[str, None]] = {}

    def run(self, progress: Progress) -> None:
        for place, name in enumerate(self.ids):
            progress("measuring", place / len(self.ids))
            truths: dict[bool, Truth] = {}
            self.rows += [self._measure(method, name, truths) for method in self.sources]
        self.notes += [f"{', '.join(ids)}: {text}" for text, ids in self._warned_ids.items()]

    def values(self, method: str, column: str) -> dict[str, float]:
        """By id, for the scans that have that measure."""
        return {
            row.id: row.values[column] for row in self.rows if row.method == method and column in row.values
        }

    def load(self, method: str, name: str, truths: dict[bool, Truth]) -> tuple[Registered, Truth | None]:
        """`truths` keeps this scan's truth from one method to the next."""
        atlas, source, truth = self.atlases[method], self.sources[method][name], None
        if name in self.cases:
            anatomical = isinstance(atlas, Atlas)
            if anatomical not in truths:
                truths[anatomical] = read_truth(self.cases[name], anatomical, partial(self._warn, name))
            truth = truths[anatomical]
        result = load_registered(source, truth.scan if truth else None, atlas)
        if truth and not result.scan_grid.matches(truth.scan.grid):
            raise InputError(
                f"{self.cases[name].image} is not on the grid of the result {source.folder}. "
                f"Is {name} the same scan in both?"
            )
        return result, truth

    def _measure(self, method: str, name: str, truths: dict[bool, Truth]) -> Row:
        source = self.sources[method].get(name, Source())
        if not _has_result(source):
            return Row(name, method, source.status)
        for text in read_result(source.folder).get("warnings", ()) if source.folder else ():
            self._warn(name, text)
        result, truth = self.load(method, name, truths)
        measured = measure_scan(result, truth)
        self.averages[method].add(measured.maps, result.confidence, measured.in_view)
        self.structures = list(dict.fromkeys([*self.structures, *measured.structures]))
        if truth:
            self.truth_kinds |= {*truth.masks, *(["labels"] if truth.labels is not None else [])}
        values = {column: value for column, value in measured.values.items() if math.isfinite(value)}
        return Row(name, method, result.status, values)

    def _warn(self, name: str, text: str) -> None:
        self._warned_ids.setdefault(text, {})[name] = None

    def _check_pairing(self) -> list[str]:
        notes = []
        for method, by_id in self.sources.items():
            if self.cases and not self.cases.keys() & by_id.keys():
                raise InputError(
                    f"{method} has no result for any id of the truth ({some(list(self.cases))}). "
                    f"Its own ids are {some(list(by_id))}."
                )
            if lacking := [name for name in self.ids if not _has_result(by_id.get(name, Source()))]:
                notes.append(f"{method} has no result for {some(lacking)}: counted, but in no mean or test.")
        if self.cases and (unknown := [name for name in self.ids if name not in self.cases]):
            notes.append(f"The truth does not list {some(unknown)}: only measures without masks are given.")
        if not any(_has_result(source) for by_id in self.sources.values() for source in by_id.values()):
            raise InputError(f"No scan has a result in {', '.join(self.sources)}.")
        first, *others = self.atlases.values()
        if not all(is_same_target(first, other) for other in others):
            notes.append(
                "The methods used different atlases, so their measures in atlas space may not compare."
            )
        return notes


def _has_result(source: Source) -> bool:
    return bool(source.folder or source.transforms)


def _atlases(sources: Sources, folder: Path | None) -> dict[str, Target]:
    """Each method's atlas. Another tool is taken to have used the same one as the first of ours."""
    given = None if folder is None else load_atlas(folder)
    atlases: dict[str, Target] = {method: given for method in sources if given}
    for method, by_id in sources.items():
        for result in filter(None, (source.folder for source in by_id.values())):
            atlas = atlas_of(result, given)
            if not is_same_target(atlases.setdefault(method, atlas), atlas):
                other = folder or f"the other results of {method}"
                raise InputError(f"{result} has another atlas or target than {other}.")
    usual = next(iter(atlases.values())) if atlases else load_atlas()
    return {method: atlases.get(method, usual) for method in sources}
