"""What our dictionary transforms share: seeding, and the way back to an earlier grid."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform, MapTransform, RandomizableTransform
from monai.utils import TraceKeys

from clinmorph.geometry import Grid, resample, resample_labels
from data_prep.volumes import as_array, as_volume, grid_of

Item = Mapping[Hashable, Any]
Changes = dict[Hashable, Any]


class SeededTransform(RandomizableTransform, MapTransform):
    """Applies `change` with probability `prob`. Its generator follows `set_random_state`, as MONAI's do."""

    #: The keys that it reads besides `keys`.
    needs: tuple[Hashable, ...] = ()

    def __init__(self, keys: KeysCollection, prob: float, allow_missing_keys: bool = False) -> None:
        if not 0 <= prob <= 1:
            raise ValueError(f"prob is from 0 to 1, not {prob}.")
        MapTransform.__init__(self, keys, allow_missing_keys)
        RandomizableTransform.__init__(self, prob)

    def __call__(self, data: Item) -> Changes:
        sample = dict(data)
        self.randomize(None)
        seed = int(self.R.randint(2**31))
        for key in self.key_iterator(dict(data)):
            if self._do_transform:
                # Each key draws the same numbers, so that images of one head stay aligned.
                sample.update(self.change(key, data, np.random.default_rng(seed)))
        return sample

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        """The entries that replace those of `sample`."""
        raise NotImplementedError


class Regridding(MapTransform, InvertibleTransform):
    """A transform that leaves `keys` on another grid. Its inverse interpolates back through the world."""

    def traced(self, before: Item, after: Changes) -> Changes:
        """`after`, with each key's former grid in its history."""
        for key in self.key_iterator(dict(before)):
            grid = grid_of(before[key])
            volume = as_volume(as_array(after[key]), grid_of(after[key]), before[key])
            former = {"affine": grid.affine.tolist(), "shape": list(grid.shape), "mode": "bilinear"}
            volume.push_applied_operation(
                {
                    TraceKeys.CLASS_NAME: type(self).__name__,
                    TraceKeys.ID: id(self),
                    TraceKeys.EXTRA_INFO: former,
                }
            )
            after[key] = volume
        return after

    def inverse(self, data: Item) -> Changes:
        sample = dict(data)
        for key in self.key_iterator(dict(data)):
            volume = sample[key].clone()
            former = self.pop_transform(volume)[TraceKeys.EXTRA_INFO]
            grid = Grid(tuple(former["shape"]), np.array(former["affine"]))
            sample[key] = _moved(volume, grid, nearest=former["mode"] == "nearest")
        return sample


class SeededRegridding(SeededTransform, Regridding):
    def __call__(self, data: Item) -> Changes:
        return self.traced(data, super().__call__(data))


def _moved(volume: MetaTensor, target: Grid, nearest: bool) -> MetaTensor:
    grid, channels = grid_of(volume), as_array(volume)
    if not nearest:
        return as_volume(np.stack([resample(one, grid, target) for one in channels]), target, volume)
    # Values are voted on as ids, from 1: 0 is what lies outside.
    values, ids = np.unique(channels, return_inverse=True)
    moved = np.stack([resample_labels(one + 1, grid, target) for one in ids.reshape(channels.shape)])
    return as_volume(np.insert(values, 0, 0)[moved], target, volume)
