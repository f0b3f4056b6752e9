"""A small labelled head, and registrations of it whose mapping the test chooses."""

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.geometry.grid import homogeneous, transform_points
from clinmorph.plan import Plan
from clinmorph.results.quality import Quality
from clinmorph.results.registration import Registration
from clinmorph.visit import Visit

ATLAS_GRID = Grid.centred((44, 52, 40), 2.0)
ORIGIN_MM = np.array([400.0, -120.0, 60.0])
ATLAS_TO_SCAN_SIZE = 1.1
TRUE_AFFINE = homogeneous(ATLAS_TO_SCAN_SIZE * np.eye(3), -ATLAS_TO_SCAN_SIZE * ORIGIN_MM)


def labels_at(points_mm):
    """Cortex about white matter, with one ventricle on the patient's right."""
    is_left = points_mm[..., 0] < 0
    radius = np.linalg.norm(points_mm / [34, 44, 30], axis=-1)
    labels = np.select([radius < 0.8, radius < 1], [44 + is_left, 100 + is_left])
    labels[np.linalg.norm(points_mm - [13, 0, 0], axis=-1) < 11] = 51
    return labels.astype(np.uint8)


def image_of(labels):
    return np.select([labels == 51, labels >= 100, labels > 0], [30.0, 120.0, 200.0])


def make_atlas():
    labels = labels_at(ATLAS_GRID.points_mm())
    tissues = np.zeros((*labels.shape, 16), np.uint8)
    return Atlas(Scan(image_of(labels), ATLAS_GRID), labels, {51: "Right ventricle"}, tissues=tissues)


def make_scan(grid=None):
    grid = grid or Grid.centred((64, 72, 17), (1.2, 1.3, 4), ORIGIN_MM, np.diag([-1.0, 1, 1]))
    labels = labels_at(transform_points(TRUE_AFFINE, grid.points_mm()))
    return Scan(image_of(labels), grid), labels


def affine_off_by(error_mm):
    return homogeneous(np.eye(3), [0, error_mm, 0]) @ TRUE_AFFINE


def registration_of(scan, atlas, matrix=TRUE_AFFINE, status="ok", reasons=(), method="affine"):
    mapping = Mapping.from_affine(matrix)
    return Registration(
        Visit(scan, scan),
        Plan(atlas, method),
        mapping,
        mapping,
        Quality(status, reasons, 0.5, 0.5, None, 1.0, 0.0, 0.0),
    )
