"""The evaluation's figures. They are built without pyplot, so that no window opens and no state is shared."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from clinmorph.atlas import Target
from clinmorph.evaluation.outlines import FOUND_COLOUR, TRUE_COLOUR, Strip
from clinmorph.geometry import resample
from clinmorph.pictures.drawing import Grey
from clinmorph.pictures.views import atlas_views

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^Dv"
_MOST_NAMED_SCANS = 30


def sorted_scores(
    scores: Mapping[str, Mapping[str, float]], title: str, failed: Mapping[str, set[str]]
) -> Figure:
    """`scores[method][id]`, in the order of the first method's. Scans without a result are crosses below."""
    first = next(iter(scores.values()))
    every_id = dict.fromkeys(name for group in (*scores.values(), *failed.values()) for name in group)
    ids = sorted(every_id, key=lambda name: first.get(name, -np.inf))
    figure, axes = _chart(9, 4.2)
    for place, (method, by_id) in enumerate(scores.items()):
        values = [by_id.get(name, np.nan) for name in ids]
        size = 6 if len(ids) <= _MOST_NAMED_SCANS else 2.5
        axes.plot(
            values,
            _MARKERS[place % 5],
            color=_colour(place),
            markersize=size,
            alpha=0.85,
            label=_plain(method),
        )
        if lost := [x for x, name in enumerate(ids) if name in failed[method]]:
            label, floor = f"{_plain(method)}: no result", axes.get_xaxis_transform()
            axes.plot(
                lost,
                [0.03 * (place + 1)] * len(lost),
                "x",
                color=_colour(place),
                transform=floor,
                label=label,
            )
    if len(ids) <= _MOST_NAMED_SCANS:
        axes.set_xticks(range(len(ids)), [_plain(name) for name in ids], rotation=45, ha="right")
    axes.set(
        xlabel=f"Scans, sorted by {_plain(next(iter(scores)))}", ylabel=title, xlim=(-0.6, len(ids) - 0.4)
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def boxes_by_structure(dice: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """`dice[method][structure]` holds one value a scan."""
    structures = list(dict.fromkeys(name for by_structure in dice.values() for name in by_structure))
    figure, axes = _chart(9, 1.4 + len(structures) * (0.1 + 0.13 * len(dice)), grid="x")
    height = 0.8 / len(dice)
    for place, by_structure in enumerate(dice.values()):
        colour = _colour(place)
        axes.boxplot(
            [by_structure.get(name, []) for name in structures],
            positions=np.arange(len(structures)) - 0.4 + (place + 0.5) * height,
            widths=0.8 * height,
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": f"{colour}66", "edgecolor": colour},
            medianprops={"color": colour, "linewidth": 2},
            whiskerprops={"color": colour},
            flierprops={"markersize": 3, "markeredgecolor": colour},
            showcaps=False,
        )
    axes.set_yticks(range(len(structures)), structures)
    axes.set(xlabel="Dice", xlim=(0, 1), ylim=(len(structures) - 0.5, -0.5))
    handles = [Patch(color=_colour(place)) for place in range(len(dice))]
    figure.legend(handles, [_plain(method) for method in dice], loc="outside right upper", frameon=False)
    return figure


def outline_rows(strips: Mapping[str, Strip], has_truth: bool) -> Figure:
    """One row of slices under each title."""
    pictures = [np.hstack(strip.slices) for strip in strips.values()]
    heights = [min(11 * picture.shape[0] / picture.shape[1], 4) + 0.35 for picture in pictures]
    figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    rows = figure.subplots(len(strips), squeeze=False, height_ratios=heights)[:, 0]
    for axes, picture, (title, strip) in zip(rows, pictures, strips.items(), strict=True):
        axes.imshow(picture)
        axes.set_title(_plain(title), loc="left", fontsize=11)
        _mark_sides(axes, strip.marks)
    key = {"atlas labels": FOUND_COLOUR} | ({"truth": TRUE_COLOUR} if has_truth else {})
    lines = [Line2D([], [], color=tuple(np.divide(colour, 255)), linewidth=4) for colour in key.values()]
    figure.legend(lines, list(key), loc="outside lower center", ncols=2, frameon=False)
    return figure


def atlas_maps(maps: Mapping[str, tuple[Target, np.ndarray]], title: str, heat: bool) -> Figure:
    """Three planes of each method's map, from 0 to 1. A heat map lies over the atlas."""
    figure = Figure(figsize=(10, 3.1 * len(maps)), layout="constrained")
    rows, colours = figure.subplots(len(maps), 3, squeeze=False), "plasma" if heat else "gray"
    for row, (method, (atlas, values)) in zip(rows, maps.items(), strict=True):
        for axes in row:
            axes.set_axis_off()
        for axes, view in zip(row, atlas_views(atlas, 320), strict=False):
            plane = resample(values, atlas.grid, view.grid).reshape(view.shape)
            if heat:
                axes.imshow(Grey.of(atlas.image.data, atlas.grid).paint(view), cmap="gray", vmin=0, vmax=255)
            opacity = (10 * plane).clip(0, 1) if heat else None
            axes.imshow(plane, cmap=colours, vmin=0, vmax=1, alpha=opacity)
            _mark_sides(axes, view.marks[:2])
        row[0].set_title(_plain(method), loc="left", fontsize=11)
    figure.colorbar(
        ScalarMappable(Normalize(0, 1), colours), ax=rows, label=title, shrink=0.8 / len(maps) ** 0.5
    )
    return figure


def _chart(width: float, height: float, grid: str = "y") -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    (axes.xaxis if grid == "x" else axes.yaxis).grid(color="#e3e6ea")
    axes.set_axisbelow(True)
    return figure, axes


def _mark_sides(axes: Axes, marks: Sequence[str]) -> None:
    axes.set_axis_off()
    for x, side, mark in zip((0.005, 0.995), ("left", "right"), marks, strict=True):
        axes.text(
            x, 0.5, mark, color="white", ha=side, transform=axes.transAxes, bbox={"color": "black", "pad": 1}
        )


def _colour(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def _plain(text: str) -> str:
    """Matplotlib reads `$` as mathematics, and hides a legend entry that starts with `_`."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
