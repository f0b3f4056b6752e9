"""Choose and draw the figures of an evaluation."""

from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.figure import Figure

from clinmorph.atlas import Atlas
from clinmorph.atlas.structures import VENTRICLES, number_structures
from clinmorph.evaluation import figures
from clinmorph.evaluation.cohort_measures import Evaluation
from clinmorph.evaluation.measures import Measure, structure_column
from clinmorph.evaluation.outlines import Strip, outline_strip
from clinmorph.evaluation.scan_measures import pairings
from clinmorph.evaluation.summary import measures_found
from clinmorph.geometry import Scan

MAP_FILES = {"image": "mean_image", "ventricles": "ventricle_heat_map", "lesions": "lesion_heat_map"}
_MAP_TITLES = {
    "image": "The cohort's mean image",
    "ventricles": "Ventricle heat map",
    "lesions": "Lesion heat map",
}
_RANKINGS = ("dice", "brain_mutual_information", "mutual_information")
_MOST_BOXES = 60


def figure_names(stems: Iterable[str]) -> list[str]:
    """Of all that `draw_figures` may draw."""
    names = [*(f"sorted_{column}" for column in _RANKINGS), "dice_by_structure", *MAP_FILES.values()]
    return [*names, *(f"outlines_{stem}" for stem in stems)]


def draw_figures(evaluation: Evaluation, stems: dict[str, str]) -> Iterator[tuple[str, str, Figure]]:
    """Each figure's file name, title and drawing. `stems` holds the methods' names as used in files."""
    found = {measure.column: measure for measure in measures_found(evaluation)}
    ranking = next((found[column] for column in _RANKINGS if column in found), None)
    if ranking is None:
        return
    scores = {method: evaluation.values(method, ranking.column) for method in stems}
    lost = {m: {row.id for row in evaluation.rows if row.method == m and not row.values} for m in stems}
    yield (
        f"sorted_{ranking.column}",
        f"{ranking.title}, scan by scan",
        figures.sorted_scores(scores, ranking.title, lost),
    )
    if evaluation.structures:
        dice = {method: _dice_by_structure(evaluation, method) for method in stems}
        yield (
            "dice_by_structure",
            "Dice by structure, right and left averaged",
            figures.boxes_by_structure(dice),
        )
    for method, stem in stems.items():
        if scores[method]:
            figure = figures.outline_rows(
                _strips(evaluation, method, ranking), has_truth=ranking.column == "dice"
            )
            yield f"outlines_{stem}", f"{method}: the best, median and worst scans", figure
    means = {method: averages.means() for method, averages in evaluation.averages.items()}
    for kind, name in MAP_FILES.items():
        if maps := {m: (evaluation.atlases[m], means[m][kind]) for m in stems if kind in means[m]}:
            scale = "Scaled intensity" if kind == "image" else "Share of scans"
            title = f"{_MAP_TITLES[kind]}, weighted by confidence"
            yield name, title, figures.atlas_maps(maps, scale, heat=kind != "image")


def _dice_by_structure(evaluation: Evaluation, method: str) -> dict[str, list[float]]:
    sides: dict[str, dict[str, list[float]]] = {}
    for structure in evaluation.structures[:_MOST_BOXES]:
        for name, value in evaluation.values(method, structure_column("dice", structure)).items():
            pooled = structure.removeprefix("right ").removeprefix("left ")
            sides.setdefault(pooled, {}).setdefault(name, []).append(value)
    return {name: [float(np.mean(pair)) for pair in by_id.values()] for name, by_id in sides.items()}


def _strips(evaluation: Evaluation, method: str, ranking: Measure) -> dict[str, Strip]:
    scores = evaluation.values(method, ranking.column)
    ids = sorted(scores, key=lambda name: -scores[name])
    roles = {len(ids) // 2: "Median", len(ids) - 1: "Worst", 0: "Best" if len(ids) > 1 else "Only scan"}
    strips = {}
    for place, role in sorted(roles.items()):
        result, truth = evaluation.load(method, ids[place], {})
        if truth is not None and (scored := pairings(result, truth)):
            strip = outline_strip(truth.scan, scored[0].found, scored[0].truth)
        else:
            atlas, outlines = result.atlas, result.atlas.labels
            if isinstance(atlas, Atlas) and outlines is not None:
                outlines = atlas.brain + number_structures(outlines, VENTRICLES)
            strip = outline_strip(Scan(result.scan_in_atlas, atlas.grid), outlines, None)
        strips[f"{role}: {ids[place]}. {ranking.title} {scores[ids[place]]:.3f}"] = strip
    return strips
