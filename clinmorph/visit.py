"""One visit: a scan, the other sequences that are aligned to it, and the masks drawn on any of them."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.intensity import is_noise, with_dark_background
from clinmorph.geometry.sampling import sample_points
from clinmorph.io import Input, placement, read_mask, read_scan
from clinmorph.io.images import read_mask_on_one_of, refuse_other_modality, refuse_other_patient
from clinmorph.solvers.affine.poses import pose_warnings
from clinmorph.solvers.lesions import without_lesions

_FEWEST_VOXELS_AN_AXIS = 3
_SAME_PLACE_MM = 1.5  # sequences with one header, between which the head has not moved
_LESION_MARGIN_VOXELS = 2


@dataclass(frozen=True, eq=False)
class OtherSequence:
    """An image of `--with`, as it was read, and the rigid mapping from its points to the scan's."""

    image: Scan
    to_scan: Mapping
    is_same_head: bool

    @property
    def aligned_grid(self) -> Grid:
        """Where its voxels lie in the scan's world."""
        return Grid(self.image.grid.shape, self.to_scan.affine @ self.image.grid.affine)


@dataclass(frozen=True, eq=False)
class Lesions:
    """A mask on the voxels that it was drawn on. `grid` places them in the scan's world.

    Attributes:
        drawn_on: `scan`, or the name of another sequence.
    """

    mask: np.ndarray
    grid: Grid
    drawn_on: str = "scan"

    @property
    def volume_ml(self) -> float:
        return int(np.count_nonzero(self.mask)) * self.grid.voxel_volume_mm3 / 1000

    def on(self, grid: Grid, from_scan: Mapping, pull: Callable[..., np.ndarray] = resample) -> np.ndarray:
        """The mask on a grid whose points `from_scan` gives, thresholded at 0.5."""
        moved = np.zeros(grid.shape, bool, "F")
        if not self.mask.any():
            return moved
        # Only the box about the lesions is interpolated, which is a small part of a 1 mm template.
        voxels = grid.to_voxel(from_scan(self.grid.to_world(np.argwhere(self.mask))))
        voxel_to_voxel = grid.world_to_voxel @ from_scan.affine @ self.grid.affine
        margin = _LESION_MARGIN_VOXELS * max(1.0, float(np.linalg.norm(voxel_to_voxel[:-1, :-1], 2)))
        low, high = np.clip([voxels.min(axis=0) - margin, voxels.max(axis=0) + margin + 1], 0, grid.shape)
        box = tuple(slice(int(start), int(stop)) for start, stop in zip(low, high, strict=True))
        if moved[box].size:
            moved[box] = pull(self.mask, self.grid, grid.cropped(box), from_scan.inverse()) >= 0.5
        return moved


@dataclass(frozen=True)
class Inputs:
    """A visit's images, not yet read. `sequences` are by name: `with1`, `with2` and so on."""

    scan: Input | Scan
    sequences: dict[str, Input] = field(default_factory=dict)
    lesions: Input | None = None
    confidence: Input | None = None

    @property
    def by_role(self) -> dict[str, Input]:
        roles = {"scan": self.scan, **self.sequences, "lesions": self.lesions, "confidence": self.confidence}
        return {role: image for role, image in roles.items() if isinstance(image, Input)}


@dataclass(frozen=True, eq=False)
class Visit:
    """A visit's images, read and checked.

    Attributes:
        scan: as it was read, with the warnings of every input.
        working: as it is registered, with its lesions and its padding painted over and given no weight.
        lesions: the user's mask on the scan's grid, and `drawn` the same on its own.
        inputs: where each image came from, by its role.
        padding: the voxels of the scan's grid that are out of its view, once the affine step has found any.
    """

    scan: Scan
    working: Scan
    sequences: dict[str, OtherSequence] = field(default_factory=dict)
    lesions: np.ndarray | None = None
    drawn: Lesions | None = None
    inputs: dict[str, Input] = field(default_factory=dict, repr=False)
    padding: np.ndarray | None = None

    def shows(self, points_mm: np.ndarray) -> np.ndarray:
        """Whether each point is in the scan's view."""
        if self.padding is None:
            return self.scan.grid.contains(points_mm)
        return sample_points(self.padding, self.scan.grid, points_mm, fill=1) < 0.5

    def in_view(self, values: np.ndarray) -> np.ndarray:
        """Values on the scan's grid, with 0 in its padding."""
        return values if self.padding is None else values * ~self.padding

    def aligned_images(self) -> dict[str, Scan]:
        """By role, the scan and each sequence of the same head, in the scan's world."""
        others = {
            role: replace(one.image, data=with_dark_background(one.image.data), grid=one.aligned_grid)
            for role, one in self.sequences.items()
            if one.is_same_head
        }
        return {"scan": replace(self.scan, data=with_dark_background(self.scan.data)), **others}

    def name_of(self, role: str) -> str:
        """What the user called an image's file and series. It may name the patient, so it is never stored."""
        image = self.inputs.get(role)
        return "" if image is None else f"{Path(image.name).name} {image.series or ''}"


def read_visit(inputs: Inputs, target: Target) -> Visit:
    """Read and check every input, and then align the other sequences."""
    source, lesions, confidence = inputs.scan, inputs.lesions, inputs.confidence
    scan = source if isinstance(source, Scan) else read_scan(source)
    _check_pair("The scan" if isinstance(source, Scan) else _name(source, "The scan"), scan, target)
    warnings = list(scan.warnings)

    def about(subject: str) -> Callable[[str], None]:
        return lambda text: warnings.append(f"{subject}: {text}")

    if confidence is not None:
        scan = _with_confidence(scan, confidence, about("Confidence mask"))
    images = {name: _read_sequence(other, scan, target) for name, other in inputs.sequences.items()}
    grids = {"scan": scan.grid} | {name: image.grid for name, image in images.items()}
    found = None if lesions is None else _read_lesions(lesions, grids, about("Lesion mask"))
    sequences = {name: _aligned(image, scan) for name, image in images.items()}
    for name, sequence in sequences.items():
        for text in (*sequence.image.warnings, *pose_warnings(sequence.to_scan)):
            about(f"Sequence {name}")(text)
    drawn = None if found is None else _placed(*found, scan, sequences, about("Lesion mask"))
    scan = replace(scan, warnings=tuple(warnings))
    working = replace(scan, data=with_dark_background(scan.data)) if isinstance(target, Atlas) else scan
    if drawn is None:
        return Visit(scan, working, sequences, inputs=inputs.by_role)
    mask = drawn.mask if drawn.drawn_on == "scan" else drawn.on(scan.grid, Mapping.identity(scan.grid.ndim))
    return Visit(scan, without_lesions(working, mask), sequences, mask, drawn, inputs.by_role)


def _name(image: Input, otherwise: str) -> str:
    return os.fspath(image.source) if isinstance(image.source, str | os.PathLike) else otherwise


def _check_pair(scan_name: str, scan: Scan, target: Target) -> None:
    target_name = "the atlas" if isinstance(target, Atlas) else str(target.image_path or "the target")
    if scan.grid.ndim != target.grid.ndim:
        raise InputError(
            f"{scan_name} is {scan.grid.ndim}D, but {target_name} is {target.grid.ndim}D. "
            "Give --to an image of the same dimension."
        )
    _check_image(scan_name, scan, is_head=isinstance(target, Atlas))
    _check_image(target_name, target.image, is_head=False)


def _check_image(name: str, image: Scan, is_head: bool) -> None:
    if min(image.grid.shape) < _FEWEST_VOXELS_AN_AXIS:
        raise InputError(f"{name} is too small to register: its shape is {image.grid.shape}.")
    if is_noise(image):
        raise InputError(f"{name} holds only noise: neighbouring voxels are unrelated.")
    if is_head:
        refuse_other_modality(name, image)
    extent_mm = (image.grid.spacing_mm * image.grid.shape).max()
    if is_head and not 60 < extent_mm < 2000:
        raise InputError(f"{name} is {extent_mm:.4g} mm across, which is no head. Check its voxel sizes.")


def _with_confidence(scan: Scan, source: Input, warn: Callable[[str], None]) -> Scan:
    mask = read_mask(source, scan.grid, warn=warn)
    if not mask.any():
        raise InputError(f"{_name(source, 'The confidence mask')} is all zero: it trusts no voxel.")
    return replace(scan, weights=mask if scan.weights is None else scan.weights * mask)


def _read_sequence(source: Input, scan: Scan, target: Target) -> Scan:
    image = read_scan(source)
    refuse_other_patient(source.name, image, scan)
    if image.grid.ndim != scan.grid.ndim:
        raise InputError(f"{source.name} is {image.grid.ndim}D, but the scan is {scan.grid.ndim}D.")
    _check_image(source.name, image, is_head=isinstance(target, Atlas))
    return image


def _aligned(image: Scan, scan: Scan) -> OtherSequence:
    from clinmorph.solvers.affine.rigid import align_rigid, is_same_head  # it loads SciPy's filters

    to_scan = align_rigid(image, scan)
    return OtherSequence(image, to_scan, is_same_head(image, scan, to_scan))


def _read_lesions(
    source: Input, grids: dict[str, Grid], warn: Callable[[str], None]
) -> tuple[np.ndarray, str]:
    """The mask, and the first of the images whose voxels it has."""
    owners = {"the scan" if name == "scan" else f"the sequence {name}": name for name in grids}
    advice = "If it was drawn on another sequence, give that by --with."
    values, owner = read_mask_on_one_of(source, {o: grids[name] for o, name in owners.items()}, advice, warn)
    mask = values >= 0.5
    if mask.mean() > 0.5:
        raise InputError(
            f"{_name(source, 'The lesion mask')} marks {mask.mean():.0%} of {owner}. Is it inverted?"
        )
    return mask, owners[owner]


def _placed(
    mask: np.ndarray,
    owner: str,
    scan: Scan,
    sequences: dict[str, OtherSequence],
    warn: Callable[[str], None],
) -> Lesions:
    header_grid = scan.grid if owner == "scan" else sequences[owner].image.grid
    grid = scan.grid if owner == "scan" else sequences[owner].aligned_grid
    for name, rival in sequences.items():
        if name != owner and placement.is_on(rival.image.grid, header_grid) and mask.any():
            voxels = np.argwhere(mask)
            rivals_mm = rival.to_scan(header_grid.to_world(voxels))
            apart_mm = np.linalg.norm(rivals_mm - grid.to_world(voxels), axis=1).mean()
            if apart_mm > _SAME_PLACE_MM:
                warn(
                    f"It was taken to be drawn on {'the scan' if owner == 'scan' else owner}. {name} has the "
                    f"same grid, but the head moved between them: there it would lie {apart_mm:.1f} mm away."
                )
    return Lesions(mask, grid, owner)
