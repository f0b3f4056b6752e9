"""The quick half of the synthesis: paint a contrast from a stack's tissues.

`contrasts.csv` has a row a contrast. Each cell is the range of a tissue's brightness; white matter's is 1.
Two columns differ: `t1` is the share of the real T1 image in the brain, and `blur mm` is echo-planar blur.
"""

import csv
from collections.abc import Hashable, Mapping
from functools import cache
from pathlib import Path

import numpy as np
from monai.config import KeysCollection

from clinmorph.geometry import resample
from clinmorph.geometry.filters import smooth
from clinmorph.runtime.parallel import kernel
from data_prep.base import Changes, Item, SeededTransform
from data_prep.synthesis.heads import STORED_ONE, SplitTissuesd, is_t1
from data_prep.synthesis.noise import smooth_noise, unit
from data_prep.synthesis.slabs import BRAIN, SHARES, TUMOUR, tissue_shares
from data_prep.volumes import as_array, as_labels, as_scan, as_volume, grid_of

_AIR = 0.01  # not 0, which marks what was stripped
_TEXTURE = 0.045  # the largest standard deviation of the brightness within a tissue
_TEXTURE_MM = (6.0, 16.0)
_TUMOUR_TEXTURE, _TUMOUR_TEXTURE_MM = 0.15, (3.0, 9.0)
_LIES_IN = {"iron": "white", "plexus": "fluid", "lining": "white"}


class RandContrastd(SeededTransform):
    """Paint FLAIR, T1, contrast T1, T2, PD, DWI or ADC, with white matter near 1.

    It paints from the key `tissues`, or else from the image, which must then be a labelled T1: any other
    keeps its contrast. It adds `contrast`, each tissue's brightness, and `lesions`, a mask of the tumour.

    Args:
        contrasts: the relative chance of `flair`, `t1`, `t1c`, `t2`, `pd`, `dwi`, `adc` and `dark_flair`,
            whose fluid is as dark as bone. The default is FLAIR, T1 or T2.
    """

    def __init__(
        self,
        keys: KeysCollection,
        label_key: Hashable = "labels",
        contrasts: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(keys, 1.0)
        self.label_key, self.needs = label_key, (label_key,)
        self.contrasts = dict(contrasts or {"flair": 0.55, "t2": 0.15, "t1": 0.3})
        chances = self.contrasts.values()
        if not self.contrasts.keys() <= _table().keys() or min(chances) < 0 or not sum(chances):
            raise ValueError(f"contrasts gives chances to some of {', '.join(_table())}, not {contrasts}.")

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        changes: Changes = {}
        if "tissues" not in sample:
            if not is_t1(as_scan(sample[key]).data, as_labels(sample[self.label_key])):
                return {}
            head, grid = SplitTissuesd([key], self.label_key)(sample), grid_of(sample[key])
            changes["tissues"] = as_volume(tissue_shares(head, grid, 0.0, 1.0, rng), grid, sample[key])
        volume = {**sample, **changes}["tissues"]
        tissues, grid = np.ascontiguousarray(as_array(volume)), grid_of(volume)
        chances = np.array(list(self.contrasts.values()), float)
        name = str(rng.choice(list(self.contrasts), p=chances / chances.sum()))
        levels = {"white": 1.0} | {
            part: rng.uniform(low, high) for part, (low, high) in _table()[name].items()
        }

        image = np.full(grid.shape, _AIR, np.float32)
        _add_channels(tissues.reshape(len(SHARES), -1), _weights(levels), image.reshape(-1))
        image *= 1 + rng.uniform(0, _TEXTURE) * smooth_noise(grid, rng.uniform(*_TEXTURE_MM), rng)
        tumour = tissues[len(BRAIN) : len(BRAIN) + len(TUMOUR)].sum(axis=0, dtype=np.uint8)
        if tumour.any():
            mottling = np.float32(rng.uniform(0, _TUMOUR_TEXTURE) / STORED_ONE) * tumour
            image *= 1 + mottling * smooth_noise(grid, rng.uniform(*_TUMOUR_TEXTURE_MM), rng)
        if levels["blur mm"]:
            image = smooth(image, grid, levels["blur mm"])
        return changes | {
            key: as_volume(image, grid, sample[key]),
            "lesions": as_volume((tumour > 0.4 * STORED_ONE).view(np.uint8), grid, sample[key]),
            "contrast": {"name": name, **levels},
        }


class RandSkullStripd(SeededTransform):
    """Zero all but the brain and a random margin. The labels may lie on another grid than the image."""

    def __init__(self, keys: KeysCollection, label_key: Hashable = "labels", prob: float = 0.25) -> None:
        super().__init__(keys, prob)
        self.label_key, self.needs = label_key, (label_key,)

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        scan = as_scan(sample[key])
        if "tissues" in sample and grid_of(sample["tissues"]).matches(scan.grid):
            brain = as_array(sample["tissues"])[SHARES.index("brain")] / np.float32(STORED_ONE)
        else:
            labels = as_scan(sample[self.label_key])
            brain = resample(smooth(labels.data > 0, labels.grid, 2.5), labels.grid, scan.grid)
        return {
            key: as_volume(scan.data * unit(6 * (brain - rng.uniform(0.03, 0.38))), scan.grid, sample[key])
        }


def _weights(levels: dict[str, float]) -> np.ndarray:
    weights = {name: levels.get(name, 0.0) for name in SHARES}
    for name in BRAIN[1:]:
        weights[name] *= 1 - levels["t1"]
    for name, host in _LIES_IN.items():
        weights[name] -= levels[host]
    return np.array(list(weights.values()), np.float32) / np.float32(STORED_ONE)


@kernel
def _add_channels(channels: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for channel in range(len(channels)):
        if weights[channel] != 0:
            weight, values = weights[channel], channels[channel]
            for n in range(len(out)):
                out[n] += weight * np.float32(values[n])
    for n in range(len(out)):
        out[n] = max(out[n], np.float32(_AIR))


@cache
def _table() -> dict[str, dict[str, tuple[float, ...]]]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8", newline="") as file:
        rows = {row.pop("contrast"): row for row in csv.DictReader(file)}
    return {
        name: {part: tuple(map(float, cell.split())) for part, cell in row.items()}
        for name, row in rows.items()
    }
