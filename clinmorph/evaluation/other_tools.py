"""Another tool's ITK transforms, read as a Mapping."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.grid import homogeneous, transform_points
from clinmorph.geometry.sampling import spread_sample
from clinmorph.io.placement import same_view
from clinmorph.io.transforms import read_vectors

_FIELDS = r"\.nii|\.nii\.gz"
_NAME = re.compile(
    rf"(?P<prefix>.*?)[_.-]?(?:(?P<ours>to_atlas|to_scan)(?:{_FIELDS}|\.mat|\.tfm|\.txt|\.h5|\.hdf5)"
    rf"|(?P<ants>0GenericAffine(?=\.mat$)|1Warp|1InverseWarp)(?:\.mat|{_FIELDS}))"
)
_SAMPLING_MM = 1.5
_TO_LPS = np.array([-1.0, -1.0, 1.0])


@dataclass(frozen=True)
class Transforms:
    """What a tool stated. Either direction may be missing.

    Attributes:
        to_scan: takes scan points to atlas points, and so resamples the atlas onto the scan.
        to_atlas: takes atlas points to scan points.
    """

    to_scan: Mapping | None
    to_atlas: Mapping | None

    @property
    def mapping(self) -> Mapping:
        """From scan points to atlas points. A direction that the tool did not state is solved for."""
        if self.to_scan is not None:
            return self.to_scan if self.to_atlas is None else self.to_scan.with_inverse(self.to_atlas)
        assert self.to_atlas is not None
        return self.to_atlas.inverse()


def transform_files(folder: Path) -> dict[str, dict[str, Path]]:
    """A folder's transforms by the text before their role: `ms1_1Warp.nii.gz` is {"ms1": {"1Warp": ...}}."""
    found: dict[str, dict[str, Path]] = {}
    for path in sorted(folder.iterdir()):
        if not path.name.startswith(".") and (name := _NAME.fullmatch(path.name)):
            other = found.setdefault(name["prefix"], {}).setdefault(name["ours"] or name["ants"], path)
            if other != path:
                raise InputError(f"{other} and {path} are the same scan's transform. Keep one.")
    return found


def read_transforms(files: dict[str, Path], scan: Grid, atlas: Grid) -> Transforms:
    if "to_scan" not in files and "to_atlas" not in files:
        return _read_ants(files, scan, atlas)
    _refuse_swapped_names(files, scan, atlas)
    to_scan, to_atlas = (
        _read(files[role], domain) if role in files else None
        for role, domain in (("to_scan", scan), ("to_atlas", atlas))
    )
    return Transforms(to_scan, to_atlas)


def _refuse_swapped_names(files: dict[str, Path], scan: Grid, atlas: Grid) -> None:
    """ITK moves points against the way it moves images, so the two names are easily mixed up."""
    grids = {"scan": scan, "atlas": atlas}
    for goal, other in (("scan", "atlas"), ("atlas", "scan")):
        if (path := files.get(f"to_{goal}")) and _is_field(path):
            grid, _ = _vectors(path, scan.ndim)
            if same_view(grid, grids[other]) and not same_view(grid, grids[goal]):
                raise InputError(
                    f"{path} lies on the {other}'s grid, so the {other} was the fixed image. "
                    f"Name it to_{other}, not to_{goal}."
                )


def _read_ants(files: dict[str, Path], scan: Grid, atlas: Grid) -> Transforms:
    """ANTs saves its warp on the fixed image's grid, which tells which way round it was run."""
    if "1Warp" not in files:
        raise InputError(
            f"{next(iter(files.values()))} has no 1Warp file beside it to show which image was fixed. "
            "Name an affine to_atlas.mat if the atlas was the fixed image, or to_scan.mat if the scan was."
        )
    fixed, vectors_mm = _vectors(files["1Warp"], scan.ndim)
    forward = Mapping.from_displacement(fixed, vectors_mm)
    on_scan, on_atlas = (same_view(fixed, grid) for grid in (scan, atlas))
    if on_scan == on_atlas:
        place = "both the scan and the atlas" if on_scan else "neither the scan nor the atlas"
        raise InputError(
            f"{files['1Warp']} lies on {place}, so its direction is unknown. "
            "Check --atlas, or compose the transforms into to_atlas.nii.gz."
        )
    affine = (
        _read(files["0GenericAffine"], fixed) if "0GenericAffine" in files else Mapping.identity(scan.ndim)
    )
    forward, backward = forward.then(affine), None
    if "1InverseWarp" in files:
        backward = affine.inverse().then(_field(files["1InverseWarp"], scan.ndim))
    return Transforms(forward, backward) if on_scan else Transforms(backward, forward)


def _is_field(path: Path) -> bool:
    return bool(re.search(rf"({_FIELDS})$", path.name))


def _vectors(path: Path, ndim: int) -> tuple[Grid, np.ndarray]:
    grid, vectors_mm = read_vectors(path)
    if grid.ndim != ndim:
        raise InputError(f"{path} is a {grid.ndim}D transform, but the scan is {ndim}D.")
    return grid, vectors_mm


def _field(path: Path, ndim: int) -> Mapping:
    return Mapping.from_displacement(*_vectors(path, ndim))


def _read(path: Path, domain: Grid) -> Mapping:
    grid = domain.covering(_SAMPLING_MM)
    if _is_field(path):
        return _with_affine_apart(grid, _field(path, grid.ndim).displacement_mm(grid))

    import SimpleITK as sitk

    try:
        transform = sitk.ReadTransform(str(path))
    except RuntimeError as error:
        raise InputError(f"{path} cannot be read as an ITK transform.") from error
    if transform.GetDimension() != grid.ndim:
        raise InputError(f"{path} is a {transform.GetDimension()}D transform, but the scan is {grid.ndim}D.")
    flip = _TO_LPS[: grid.ndim]
    if transform.IsLinear():
        points = np.vstack([np.zeros(grid.ndim), np.diag(flip)])
        origin, *ends = (np.array(transform.TransformPoint(point.tolist())) * flip for point in points)
        linear = np.transpose(ends - origin)
        if not np.isfinite(linear).all() or abs(np.linalg.det(linear)) < 1e-9:
            raise InputError(f"{path} collapses space: its matrix cannot be inverted.")
        return Mapping.from_affine(homogeneous(linear, origin))
    field = sitk.TransformToDisplacementField(
        transform,
        sitk.sitkVectorFloat32,
        grid.shape,
        (grid.affine[:-1, -1] * flip).tolist(),
        grid.spacing_mm.tolist(),
        (flip[:, None] * grid.directions).ravel().tolist(),
    )
    return _with_affine_apart(grid, np.moveaxis(sitk.GetArrayFromImage(field).T, 0, -1) * flip)


def _with_affine_apart(grid: Grid, vectors_mm: np.ndarray) -> Mapping:
    """The same mapping as a small field and then an affine. A field that spans far origins inverts badly."""
    points_mm = grid.points_mm().reshape(-1, grid.ndim)
    moved_mm = points_mm + vectors_mm.reshape(-1, grid.ndim)
    some = spread_sample(len(points_mm), 20_000)
    fit = np.linalg.lstsq(np.insert(points_mm[some], grid.ndim, 1, axis=1), moved_mm[some])[0].T
    matrix = homogeneous(fit[:, :-1], fit[:, -1])
    if abs(np.linalg.det(matrix)) < 1e-6:
        return Mapping.from_displacement(grid, vectors_mm)
    residual_mm = transform_points(np.linalg.inv(matrix), moved_mm) - points_mm
    return Mapping.from_displacement(grid, residual_mm.reshape(vectors_mm.shape)).then(
        Mapping.from_affine(matrix)
    )
