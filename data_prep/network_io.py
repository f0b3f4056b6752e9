"""MONAI dictionary transforms from an aligned scan to a network's input, and from its output to a mapping.

They follow `data_prep.registration.AlignToAtlasd`. `mapping` takes points of the scan to points of the atlas.
"""

from pathlib import Path

import numpy as np
import torch
from monai.config import KeysCollection

from clinmorph.atlas import load_atlas
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.levels import as_levels
from clinmorph.methods.flowreg import solve as flowreg
from clinmorph.methods.sparsevm.inputs import atlas_input, network_grid
from clinmorph.zoo import Model
from data_prep.base import Changes, Item, Regridding
from data_prep.registration import OneKeyTransform, visit_of
from data_prep.volumes import as_array, as_volume, grid_of

__all__ = [
    "AddAtlasd",
    "AffineToMappingd",
    "FieldToMappingd",
    "FlowRegStepd",
    "FlowsToMappingd",
    "SlicePairsd",
    "VolumePaird",
]


class AddAtlasd(OneKeyTransform):
    """Add `atlas`, the U-Nets' moving image, and `atlas_confidence`, on `ConfidenceMaskd`'s grid."""

    def __init__(self, keys: KeysCollection, spacing_mm: float, atlas: str | None = None) -> None:
        super().__init__(keys)
        self.image = atlas_input(load_atlas(atlas), float(spacing_mm))

    def __call__(self, data: Item) -> Changes:
        atlas, grid = self.image.copy(), grid_of(data[self.key])
        return {
            **data,
            "atlas": as_volume(atlas, grid),
            "atlas_confidence": as_volume(np.ones_like(atlas), grid),
        }


class FieldToMappingd(OneKeyTransform):
    """Add `mapping`: `to_atlas`, then the key's displacement in millimetres along the atlas's axes."""

    def __init__(self, keys: KeysCollection, spacing_mm: float) -> None:
        super().__init__(keys)
        self.grid = network_grid(float(spacing_mm))

    def __call__(self, data: Item) -> Changes:
        field_mm = np.moveaxis(_output(data, self, (3, *self.grid.shape)), 0, -1)
        return _with_mapping(data, Mapping.from_displacement(self.grid, field_mm))


class _FlowRegTransform(OneKeyTransform):
    def __init__(self, keys: KeysCollection, bundle_root: str, atlas: str | None = None) -> None:
        super().__init__(keys)
        model = Model.load(Path(bundle_root))
        self.fixed, self.input_shape = flowreg.fixed_of(model, model.atlas_for(load_atlas(atlas)))


class VolumePaird(_FlowRegTransform, Regridding):
    """Replace the aligned scan by FlowReg-A's two channels: the atlas and the scan."""

    def __call__(self, data: Item) -> Changes:
        to_atlas, grid = np.asarray(data["to_atlas"]), self.fixed.grid
        pair = flowreg.volume_pair(
            visit_of(data, self.key).working, Mapping.from_affine(to_atlas), self.fixed
        )
        volume = as_volume(pair.astype(np.float32), Grid(grid.shape, np.linalg.inv(to_atlas) @ grid.affine))
        return self.traced(data, {**data, self.key: volume})


class AffineToMappingd(_FlowRegTransform):
    """Add `mapping`: `to_atlas`, then FlowReg-A's 12 outputs."""

    def __call__(self, data: Item) -> Changes:
        return _with_mapping(data, flowreg.affine_mapping(_output(data, self, (12,)), self.fixed))


class SlicePairsd(_FlowRegTransform, Regridding):
    """Replace `ConfidenceMaskd`'s scan by FlowReg-O's two channels, for a `SliceInferer`."""

    def __call__(self, data: Item) -> Changes:
        grid, confidence = grid_of(data[self.key]), as_array(data[f"{self.key}_confidence"])[0]
        levels, slices = as_levels(as_array(data[self.key])[0]), np.arange(grid.shape[2])
        pairs = flowreg.slice_pairs(levels, confidence, self.fixed, self.input_shape, slices)
        shape = (*self.input_shape, len(slices))
        padded = Grid(shape, grid.affine @ homogeneous(np.eye(3), -(np.subtract(shape, grid.shape) // 2)))
        volume = as_volume(np.ascontiguousarray(np.moveaxis(pairs, 0, -1), np.float32), padded)
        return self.traced(data, {**data, self.key: volume})


class FlowsToMappingd(_FlowRegTransform):
    """Add `mapping`: `to_atlas`, then FlowReg-O's flows, smoothed by `image_confidence` and unfolded."""

    def __call__(self, data: Item) -> Changes:
        predicted = np.moveaxis(_output(data, self, (2, *self.input_shape, self.fixed.grid.shape[2])), -1, 0)
        flows = flowreg.joined_flows(predicted, as_array(data["image_confidence"])[0], self.fixed)
        return _with_mapping(data, flowreg.flow_mapping(flows, self.fixed))


class FlowRegStepd(OneKeyTransform):
    """Carry the key's mapping or matrix on by FlowReg's other network, that of `bundle`, to `atlas`."""

    def __init__(
        self, keys: KeysCollection, bundle: str, device: str | torch.device = "cpu", atlas: str | None = None
    ) -> None:
        super().__init__(keys)
        self.bundle, self.device, self.atlas = bundle, str(device), load_atlas(atlas)

    def __call__(self, data: Item) -> Changes:
        model, start = Model.load(self.bundle, self.device), data[self.key]
        is_matrix = not isinstance(start, Mapping)
        roles = ("flowreg_a",) if is_matrix else ("flowreg_a", "flowreg_o")
        if model.role not in roles:
            raise InputError(
                f"The bundle {self.bundle} holds a {model.kind} model, which cannot carry on {self.key}."
            )
        start = Mapping.from_affine(np.asarray(start)) if is_matrix else start
        mapping = flowreg.carried_on([model], visit_of(data).working, self.atlas, start)
        models = data["models"] | {model.role: model}
        return {**data, self.key: mapping.affine if is_matrix else mapping, "models": models}


def _output(item: Item, transform: OneKeyTransform, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(torch.as_tensor(item[transform.key]).detach().float().cpu())
    if values.shape != shape:
        raise ValueError(f"{type(transform).__name__} needs an output of shape {shape}, not {values.shape}.")
    if not np.isfinite(values).all():
        raise RegistrationError("The network gave values that are not finite.")
    return values


def _with_mapping(item: Item, from_aligned: Mapping) -> Changes:
    return {**item, "mapping": Mapping.from_affine(np.asarray(item["to_atlas"])).then(from_aligned)}
