"""One registration's report.html, and its pictures for a cohort's index."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.structures import BRAIN_STRUCTURES
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.pictures import drawing as pictures
from clinmorph.pictures.drawing import Grey, Regions, data_uri
from clinmorph.pictures.mosaic import telling_views
from clinmorph.pictures.pages import write_page
from clinmorph.pictures.views import View, acquired_views, atlas_views
from clinmorph.results.agreement import REGIONS
from clinmorph.results.folder import NEIGHBOURS
from clinmorph.results.regions import Region
from clinmorph.results.registration import Registration

_TEMPLATE = Path(__file__).parent / "templates" / "scan.html"
_SLICES, _SLICE_PIXELS, _PHOTOGRAPH_PIXELS, _JACOBIAN_PIXELS = 8, 320, 640, 110
_SLICES_AT_FULL_SIZE = 30
_GRID_LINES, _POINTS_A_CELL = 22, 3
_SVG_UNITS = 1000
_LOAD_ROWS_SHOWN = 10


@dataclass(frozen=True)
class _Panel:
    view: View
    image: str
    layers: dict[str, str] = field(default_factory=dict)
    lines: str = ""
    is_further: bool = False


def write_report(
    registration: Registration, path: str | os.PathLike[str], name: str = "", in_cohort: bool = False
) -> None:
    """Write one offline page. `name` is never an input's, since a path can name the patient."""
    scan, atlas, labels = registration.scan, registration.atlas, registration.labels
    is_3d, anatomical = scan.grid.ndim == 3, isinstance(atlas, Atlas)
    pixels = _SLICE_PIXELS if is_3d else _PHOTOGRAPH_PIXELS
    grey = Grey.of(scan.data, scan.grid, labels if anatomical else None)
    every = acquired_views(scan, None, pixels)
    # Many thin slices are drawn smaller, so that their page is no larger than that of thick ones.
    smaller = max(pixels // 2, round(pixels * min(1, _SLICES_AT_FULL_SIZE / len(every)) ** 0.5))
    views = {view.caption: view.resized(smaller) for view in every}
    first = {view.caption: view for view in telling_views(scan, pixels, labels, anatomical)}
    panels = _alignment_panels(registration, grey, list((views | first).values()))
    panels = [replace(panel, is_further=panel.view.caption not in first) for panel in panels]
    alignment = [panel for panel in panels if not panel.is_further]

    modes = {"chequer": "Chequerboard", "plain": "Scan", "warped": f"Warped {atlas.noun}"}
    if labels is not None:
        modes = {"outlines": "Outlines", "filled": "Labels", **modes}
    if registration.is_segmented:
        modes["segmented"] = "Segmentation"
    volumes = registration.volumes_ml if labels is not None else {}
    write_page(
        path,
        _TEMPLATE,
        name=name,
        in_cohort=in_cohort,
        neighbours=NEIGHBOURS,
        status=registration.quality.status,
        reasons=registration.quality.reasons,
        assumptions=registration.warnings,
        facts=_facts(registration),
        is_3d=is_3d,
        target=atlas.noun,
        modes=modes,
        key=(pictures.REGION_COLOURS if anatomical else {})
        | ({"fluid, in the segmentation": pictures.FLUID_COLOUR} if registration.is_segmented else {}),
        doubts=_doubt_panels(registration, grey, pixels),
        alignment=panels,
        lesion=_lesion_panels(registration, grey, pixels),
        loads=_lesion_loads(registration),
        wmh=_wmh_panels(registration, grey, pixels),
        wmh_rows=registration.wmh_lesions,
        not_measured=list(dict.fromkeys(registration.not_measured.values())),
        is_segmented=registration.is_segmented,
        rows_shown=_LOAD_ROWS_SHOWN,
        parcellations=_parcellation_panels(registration, alignment),
        sequences=_sequence_panels(registration, alignment),
        deformation=_deformation_panels(registration, alignment[max(0, len(alignment) // 2 - 1) :][:4:2]),
        atlas_space=_atlas_space_panels(registration, grey, pixels),
        ramp=", ".join(f"rgb{colour}" for colour in pictures.JACOBIAN_COLOURS),
        folded_colour=pictures.FOLDED_COLOUR,
        pairs=_paired_volumes(volumes) if anatomical else [],
        volumes=[
            (label, atlas.label_names.get(label, ""), _size(ml, ".2f") if is_3d else _size(ml and 1000 * ml))
            for label, ml in volumes.items()
        ],
    )


def thumbnail(registration: Registration, pixels: int = 160) -> bytes:
    """A JPEG of up to three acquired slices side by side, `pixels` high."""
    views = acquired_views(registration.scan, 5, pixels, registration.labels)
    return pictures.encode(registration.picture(views[1:4] if len(views) == 5 else views[:3]))


def overview(registration: Registration) -> bytes:
    """A JPEG of the report's first slices, large enough to judge them by."""
    anatomical = isinstance(registration.atlas, Atlas)
    views = telling_views(registration.scan, _SLICE_PIXELS, registration.labels, anatomical)
    return pictures.encode(registration.picture(views))


def _facts(registration: Registration) -> dict[str, str]:
    grid, times = registration.scan.grid, " \N{MULTIPLICATION SIGN} "
    quality, lesions = registration.quality, registration.visit.drawn
    facts = {
        "Method": registration.method + (", refined" if registration.plan.refine else ""),
        **({"Contrast": registration.contrasts["scan"]} if registration.contrasts else {}),
        "Voxels" if grid.ndim == 3 else "Pixels": times.join(map(str, grid.shape)),
        "Spacing": times.join(f"{mm:.3g}" for mm in grid.spacing_mm) + " mm",
        "Fit, 0 to 1": f"{quality.fit:.2f}",
        f"{registration.atlas.subject.capitalize()} in view": f"{quality.coverage:.0%}",
        "Folded": f"{quality.folded:.2%}",
    }
    if lesions is not None and grid.ndim == 3:
        facts["Lesions masked"] = f"{lesions.volume_ml:.1f} ml"
    for name, ml in (
        ("Brain", registration.brain_ml),
        ("Intracranial", registration.intracranial_ml),
        ("Ventricles", registration.ventricles_ml),
    ):
        if ml is not None:
            facts[name] = f"{ml:.0f} ml"
    if registration.wmh_ml is not None:
        facts["White-matter hyperintensities"] = f"{registration.wmh_ml:.1f} ml"
    return facts


def _alignment_panels(registration: Registration, grey: Grey, views: list[View]) -> list[_Panel]:
    grid, labels, anatomical = grey.grid, registration.labels, isinstance(registration.atlas, Atlas)
    warped = Grey.of(registration.atlas_in_scan, grid, labels if anatomical else None)
    regions = None if labels is None else Regions.of(labels, grid, anatomical)
    segmented = (
        None
        if registration.segmentation is None
        else Regions.of_segmentation(registration.segmentation, grid)
    )
    panels = []
    for view in views:
        layers = {"warped": warped.paint(_no_finer_than(view, registration.atlas.grid))}
        if regions is not None:
            numbers = regions.on(view)
            layers |= {"outlines": regions.outlined(numbers), "filled": regions.filled(numbers)}
        if segmented is not None:
            layers["segmented"] = segmented.filled(segmented.on(_no_finer_than(view, grid)))
        uris = {name: data_uri(layer) for name, layer in layers.items()}
        panels.append(_Panel(view, data_uri(grey.paint(_no_finer_than(view, grid))), uris))
    return panels


def _doubt_panels(registration: Registration, grey: Grey, pixels: int) -> list[_Panel]:
    """Slices through the regions that the quality check doubts, with those alone outlined."""
    ids = [label for name in registration.quality.doubtful_regions for label in REGIONS[name]]
    if not ids or registration.labels is None:
        return []
    doubted = Regions(np.isin(registration.labels, ids).view(np.uint8), grey.grid, [pictures.FOLDED_COLOUR])
    return [
        _Panel(
            view,
            data_uri(grey.paint(_no_finer_than(view, grey.grid))),
            {"doubted": data_uri(doubted.outlined(doubted.on(view)))},
        )
        for view in acquired_views(registration.scan, _SLICES // 2, pixels, doubted.numbers)
    ]


def _lesion_panels(registration: Registration, grey: Grey, pixels: int) -> dict[str, list[_Panel]]:
    """Slices through the lesions: of the scan, and of the sequence that they were drawn on."""
    drawn = registration.visit.drawn
    if drawn is None or not drawn.mask.any():
        return {}
    greys = {"the scan": grey}
    if drawn.drawn_on != "scan":
        greys[f"{drawn.drawn_on}, where they were drawn"] = _sequence_grey(registration, drawn.drawn_on)
    lesions = Regions(drawn.mask.view(np.uint8), drawn.grid, [pictures.LESION_COLOUR])
    views = acquired_views(registration.scan, _SLICES // 2, pixels, registration.lesions)
    outlines = [{"lesion": data_uri(lesions.outlined(lesions.on(view)))} for view in views]
    return {
        name: [
            _Panel(view, data_uri(image.paint(_no_finer_than(view, image.grid))), layers)
            for view, layers in zip(views, outlines, strict=True)
        ]
        for name, image in greys.items()
    }


def _wmh_panels(registration: Registration, grey: Grey, pixels: int) -> list[_Panel]:
    """The FLAIR's own slices through its hyperintensities."""
    if (found := registration.hyperintensities) is None or not found.mask.any():
        return []
    grey = grey if found.drawn_on == "scan" else _sequence_grey(registration, found.drawn_on)
    lesions = Regions(found.mask.view(np.uint8), found.grid, [pictures.LESION_COLOUR])
    return [
        _Panel(
            view,
            data_uri(grey.paint(_no_finer_than(view, found.grid))),
            {"wmh": data_uri(lesions.outlined(lesions.on(view)))},
        )
        for view in acquired_views(Scan(grey.data, found.grid), _SLICES, pixels, found.mask)
    ]


def _lesion_loads(registration: Registration) -> dict[str, list[Region]]:
    """For each parcellation, the regions with lesion, most first."""
    loads: dict[str, list[Region]] = {}
    for row in registration.regions if registration.lesions is not None else ():
        if row.lesion_ml:
            loads.setdefault(row.parcellation, []).append(row)
    return {name: sorted(rows, key=lambda row: -(row.lesion_ml or 0)) for name, rows in loads.items()}


def _parcellation_panels(registration: Registration, slices: list[_Panel]) -> dict[str, list[_Panel]]:
    panels = {}
    for name, labels in registration.parcellations.items():
        regions = Regions.of(labels, registration.scan.grid, anatomical=False)
        panels[name] = [
            replace(panel, layers={"filled": data_uri(regions.filled(regions.on(panel.view)))})
            for panel in slices[1::2] or slices
        ]
    return panels


def _sequence_panels(registration: Registration, slices: list[_Panel]) -> dict[str, list[_Panel]]:
    panels = {}
    for name in registration.sequences:
        grey = _sequence_grey(registration, name)
        panels[name] = [
            replace(panel, layers={"squares": data_uri(grey.paint(panel.view))})
            for panel in slices[1::2] or slices
        ]
    return panels


def _sequence_grey(registration: Registration, name: str) -> Grey:
    sequence = registration.sequences[name]
    return Grey.of(sequence.image.data, sequence.aligned_grid)


def _no_finer_than(view: View, grid: Grid) -> View:
    """More pixels than the image has would cost time and show nothing: the browser enlarges for free."""
    shrinkage = min(1.0, view.grid.spacing_mm[:2].min() / grid.spacing_mm.min())
    return view.resized(round(max(view.shape) * shrinkage))


def _deformation_panels(registration: Registration, slices: list[_Panel]) -> list[_Panel]:
    atlas, mapping, start = registration.atlas, registration.mapping, registration.start
    bend = start.then(mapping.inverse())
    region = atlas.brain if isinstance(atlas, Atlas) else np.ones(atlas.grid.shape, np.uint8)
    panels = []
    for panel in slices:
        slab = panel.view.resized(_JACOBIAN_PIXELS, depth=3)
        plane = panel.view.resized(_JACOBIAN_PIXELS)
        determinant = mapping.jacobian(slab.grid) / np.linalg.det(start.affine)
        determinant = determinant[..., 1] if slab.grid.ndim == 3 else determinant
        ratio = np.divide(1, determinant, out=np.zeros_like(determinant), where=determinant > 0)
        shown = resample(region, atlas.grid, plane.grid, mapping).reshape(plane.shape) > 0.1
        panels += [
            _Panel(panel.view, panel.image, lines=_grid_lines(panel.view, bend)),
            _Panel(
                panel.view, panel.image, {"jacobian": data_uri(pictures.paint_volume_ratio(ratio, shown))}
            ),
        ]
    return panels


def _grid_lines(view: View, bend: Mapping) -> str:
    """An SVG path of a square grid on the view, moved by `bend` and projected back onto the slice."""
    lattice = view.resized(_GRID_LINES * _POINTS_A_CELL)
    moved = view.grid.to_voxel(bend(lattice.grid.points_mm())).reshape(*lattice.shape, -1)[..., :2]
    points = np.rint((moved + 0.5) / view.shape * _SVG_UNITS).astype(int)[..., ::-1]
    lines = [*points[1::_POINTS_A_CELL], *points.swapaxes(0, 1)[1::_POINTS_A_CELL]]
    return "".join("M" + " ".join(map(str, line.ravel().tolist())) for line in lines)


def _atlas_space_panels(registration: Registration, grey: Grey, pixels: int) -> list[_Panel]:
    atlas = registration.atlas
    moved = Grey(registration.scan_in_atlas, atlas.grid, grey.black, grey.white)
    regions = None if atlas.labels is None else Regions.of(atlas.labels, atlas.grid, isinstance(atlas, Atlas))
    panels = []
    for view in atlas_views(atlas, pixels):
        layers = {} if regions is None else {"outlines": data_uri(regions.outlined(regions.on(view)))}
        panels.append(_Panel(view, data_uri(moved.paint(_no_finer_than(view, atlas.grid))), layers))
    return panels


def _paired_volumes(volumes_ml: dict[int, float | None]) -> list[tuple[str, str, str, str, int]]:
    """For each structure: its name, right, left and total volume, and a bar's width in percent."""
    sides: dict[str, list[float]] = {}
    for name, ids in BRAIN_STRUCTURES.items():
        structure = name.removeprefix("right ").removeprefix("left ").capitalize()
        parts = np.array([volumes_ml.get(label, 0.0) for label in ids], float)  # None becomes NaN
        sides.setdefault(structure, []).append(parts.sum())
    largest = max(np.nan_to_num(list(map(sum, sides.values())))) or 1.0
    rows = []
    for structure, ml in sides.items():
        right, left = (_size(ml[0]), _size(ml[1])) if len(ml) == 2 else ("", "")
        rows.append(
            (structure, right, left, _size(sum(ml)), round(100 * (np.nan_to_num(sum(ml)) / largest) ** 0.5))
        )
    return rows


def _size(value: float | None, form: str = ".1f") -> str:
    return "out of view" if value is None or np.isnan(value) else format(value, form)
