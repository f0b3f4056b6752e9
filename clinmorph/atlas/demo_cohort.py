"""A cohort of synthetic scans with true labels and masks, for the manual's examples."""

from pathlib import Path

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.atlas.labels import TISSUES, VENTRICLE_IDS, tissue_classes
from clinmorph.geometry import Scan
from clinmorph.io import write_image
from clinmorph.io.ownership import Output
from clinmorph.io.tables import write_table

_LESIONS, _LESION_RADIUS_MM, _LESION_BRIGHTNESS = 3, (5.0, 9.0), 0.7
_MASKS = ("labels", "ventricles", "lesions")


def demo_cohort_files(count: int) -> list[str]:
    endings = ("", *(f"_{mask}" for mask in _MASKS))
    return ["cohort.csv", *(f"head{n:02}{ending}.nii.gz" for n in range(1, count + 1) for ending in endings)]


def write_demo_cohort(folder: Path, atlas: Atlas, count: int, overwrite: bool = False) -> Path:
    """Write `head01.nii.gz`, `head01_labels.nii.gz` and so on, and return the path of their table."""
    rows = []
    with Output(folder, "demo", overwrite).replacing("cohort.csv") as partial:
        for number in range(1, count + 1):
            scan, labels = make_demo_scan(atlas, seed=number)
            lesions = _white_matter_lesions(scan, labels, np.random.default_rng(number))
            name = f"head{number:02}"
            rows.append({"id": name, "image": f"{name}.nii.gz"} | {m: f"{name}_{m}.nii.gz" for m in _MASKS})
            volumes = {
                "image": np.where(lesions, _LESION_BRIGHTNESS * scan.data, scan.data)
                .round()
                .astype(np.int16),
                "labels": labels,
                "ventricles": np.isin(labels, VENTRICLE_IDS),
                "lesions": lesions,
            }
            for column, volume in volumes.items():
                write_image(partial / rows[-1][column], volume, scan.grid)
        write_table(partial / "cohort.csv", ["id", "image", *_MASKS], rows)
    return folder / "cohort.csv"


def _white_matter_lesions(scan: Scan, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    voxels = np.argwhere(tissue_classes(labels) == TISSUES.index("white matter"))
    points_mm, lesions = scan.grid.to_world(voxels), np.zeros(labels.shape, bool)
    for centre_mm in rng.choice(points_mm, _LESIONS):
        is_near = np.linalg.norm(points_mm - centre_mm, axis=1) < rng.uniform(*_LESION_RADIUS_MM)
        lesions[tuple(voxels[is_near].T)] = True
    return lesions
