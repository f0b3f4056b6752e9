"""A pair's report.html: the two visits to flick between, with each new lesion marked."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from clinmorph.change.comparison import Change
from clinmorph.change.new_lesions import NewLesion
from clinmorph.geometry import Grid
from clinmorph.pictures.drawing import Grey, data_uri
from clinmorph.pictures.pages import write_page
from clinmorph.pictures.views import View, acquired_views

_TEMPLATE = Path(__file__).parent / "templates" / "change.html"
_PIXELS, _MOST_SLICES = 320, 24
_CLOSE_PIXELS, _CLOSE_MM, _MOST_CLOSE_UPS = 128, 48.0, 30
_WHITEST_DIFFERENCE = 0.4


@dataclass(frozen=True)
class _Mark:
    """A ring about a lesion, in pixels."""

    lesion: NewLesion
    x: float
    y: float
    radius: float


def write_report(change: Change, path: Path, title: str, links: tuple[str, str]) -> None:
    """`links` lead to the visits' own reports."""
    second, lesions = change.visits[1], change.new_lesions or []
    grid, grey = second.scan.grid, Grey.of(second.scaled * second.in_view, second.scan.grid, second.labels)
    greys = {
        "first": replace(grey, data=change.earlier),
        "second": grey,
        "difference": Grey(change.difference, grid, -_WHITEST_DIFFERENCE, _WHITEST_DIFFERENCE),
    }

    def pictures(view: View) -> dict[str, str]:
        return {name: data_uri(one.paint(view)) for name, one in greys.items()}

    views = acquired_views(second.scan, None, _PIXELS, second.labels)
    marks = _marks(lesions, views, second.slices_mm)
    step = -(-len(views) // _MOST_SLICES)
    close_ups = {
        mark.lesion.id: (view.caption, pictures(_close_up(view, mark)))
        for view, own in zip(views, marks, strict=True)
        for mark in own
        if mark.lesion.id <= _MOST_CLOSE_UPS
    }
    write_page(
        path,
        _TEMPLATE,
        title=title,
        links=links,
        change=change,
        panels=[
            (view, pictures(view), marks[n]) for n, view in enumerate(views) if marks[n] or n % step == 0
        ],
        close_ups=close_ups,
    )


def _marks(lesions: list[NewLesion], views: list[View], slices_mm: float) -> list[list[_Mark]]:
    """For each view, the lesions whose centre is nearest to it."""
    marks: list[list[_Mark]] = [[] for _ in views]
    for lesion in lesions:
        places = np.array([view.grid.to_voxel([lesion.x, lesion.y, lesion.z]) for view in views])
        nearest, volume_mm3 = np.abs(places[:, 2]).argmin(), 1000 * lesion.volume_ml
        radius_mm = 4 + min(np.sqrt(volume_mm3 / slices_mm / np.pi), np.cbrt(volume_mm3 / 3))
        y, x = places[nearest, :2] + 0.5
        marks[nearest].append(_Mark(lesion, x, y, radius_mm / views[nearest].grid.spacing_mm[0]))
    return marks


def _close_up(view: View, mark: _Mark) -> View:
    centre_mm, shape = view.grid.to_world([mark.y, mark.x, 0]), (_CLOSE_PIXELS, _CLOSE_PIXELS, 1)
    return replace(view, grid=Grid.centred(shape, _CLOSE_MM / _CLOSE_PIXELS, centre_mm, view.grid.directions))
