"""24 synthetic slices above 8 real ones."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.synthetic import held_out_heads, recipe_steps
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.geometry import Grid, resample
from clinmorph.geometry.filters import shrink
from clinmorph.io import read_scan
from clinmorph.segmentation.slice_stack import PIXEL_MM
from clinmorph.solvers.affine.search import align_affine
from data_prep.training import pool
from data_prep.training.chain import Chain
from data_prep.training.default_chains import step
from data_prep.volumes import as_labels, as_scan

# A column each: the contrast, and a real scan of it. There is no real PD, so that column shows a second T2.
_COLUMNS = (
    ("flair", "ljubljana/patient01_study1_FLAIR"),
    ("flair", "ljubljana/patient04_study1_FLAIR"),
    ("t1", "ljubljana/patient03_study2_T1W"),
    ("t1c", "ljubljana/patient20_study2_T1W"),
    ("t2", "ljubljana/patient01_study1_T2W"),
    ("pd", "ljubljana/patient04_study1_T2W"),
    ("dwi", "stroke/isles09_DWI"),
    ("adc", "stroke/isles09_ADC"),
)
# A row each: what its heads have, and the chances that replace the recipe's.
_ROWS = (
    ("tumour", {"RandTumourd": 1.0, "RandInfarctd": 0.0, "RandCavityd": 0.0}),
    ("infarct", {"RandTumourd": 0.0, "RandInfarctd": 1.0, "RandCavityd": 0.0}),
    (
        "ageing",
        {"RandTumourd": 0.0, "RandAtrophyd": 1.0, "RandInfarctd": 0.0, "RandWhiteMatterLesionsd": 1.0},
    ),
)
_TILE, _ZOOM = (104, 128), 1.6


def synthetic_tiles(data: Path, work: Path) -> Iterator[Image.Image]:
    for seed, (title, chances) in enumerate(_ROWS):
        anatomy, painting = (
            [
                one | ({"prob": chances[one["_target_"]]} if one["_target_"] in chances else {})
                for one in recipe_steps(name)
            ]
            for name in ("anatomy", "painting")
        )
        anatomy[-1] |= {"planes": ["axial"]}
        painting = [
            one | ({"shapes": str(data / "stroke" / "shapes")} if "shapes" in one else {}) for one in painting
        ]
        heads = held_out_heads(anatomy, len(_COLUMNS), seed, data, work)
        for column, (head, (contrast, _)) in enumerate(zip(heads, _COLUMNS, strict=False)):
            steps = [painting[0] | {"contrasts": {contrast: 1.0}}, *painting[1:], step("RandScannerd")]
            item = Chain("painting", steps)(pool.as_item(head), np.random.default_rng([seed, column]))
            interest = np.isin(as_labels(item["labels"]), VENTRICLE_IDS) + 2 * as_labels(item["lesions"])
            yield _tile(
                as_scan(item["image"]).data[interest.sum(axis=(1, 2)).argmax()], f"{contrast}, {title}"
            )


def real_tiles(data: Path) -> Iterator[Image.Image]:
    """The acquired slice nearest to the ventricles' middle, with the synthetic slices' pixels."""
    for _, name in _COLUMNS:
        scan = read_scan(data / f"{name}.nii.gz").reoriented()
        centre = scan.grid.to_voxel(align_affine(scan, load_atlas()).inverse()([0, -18, 14]))
        centre_mm = scan.grid.to_world([*centre[:2], round(centre[2])])
        plane = Grid.centred((*_TILE, 1), PIXEL_MM, centre_mm, scan.grid.directions)
        image = resample(*shrink(scan.data, scan.grid, PIXEL_MM), plane)[..., 0]
        yield _tile(image, f"real {name.rpartition('_')[2]}")


def _tile(image: np.ndarray, title: str) -> Image.Image:
    white = max(np.percentile(image[20:-20, 20:-20], 99.5), 1.7 * np.median(image[30:-30, 30:-30]))
    tile = Image.fromarray(np.rint(255 * np.clip(np.rot90(image) / white, 0, 1)).astype(np.uint8))
    tile = tile.resize((round(_ZOOM * _TILE[0]), round(_ZOOM * _TILE[1])), Image.Resampling.BICUBIC)
    ImageDraw.Draw(tile).text((2, 1), title, fill=255, stroke_width=2, stroke_fill=0)
    return tile


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("-o", "--output", type=Path, required=True)
    options = parser.parse_args()
    tiles = [
        *map(np.asarray, synthetic_tiles(options.data, options.work)),
        *map(np.asarray, real_tiles(options.data)),
    ]
    rows = [np.hstack(tiles[first : first + len(_COLUMNS)]) for first in range(0, len(tiles), len(_COLUMNS))]
    Image.fromarray(np.vstack(rows)).save(options.output, quality=85)


if __name__ == "__main__":
    exit_with(main)
