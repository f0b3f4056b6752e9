"""FlowReg-A and FlowReg-O. The atlas is the fixed image, and the scan is warped onto it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.errors import InputError
from clinmorph.geometry import resample
from clinmorph.losses.flowreg import correlation_loss, dice_on_scan, flow_terms, scan_areas
from clinmorph.methods.flowreg.inputs import FixedImage, atlas_like, fixed_image
from clinmorph.methods.flowreg.solve import least_area_ratios, slice_flows
from clinmorph.networks.flowreg import FlowRegA, FlowRegO, warp_slices
from data_prep.training.classes import CLASS_OF_TISSUE, CLASSES, UNKNOWN
from lightning_modules.base import Batch, BundleModule, Measures
from lightning_modules.data.flowreg import AxialSlices, RigidVolumes, slice_stack
from lightning_modules.models.pictures import three_views
from lightning_modules.models.teaching import DEEP_IMPORTANCE, about, soft_lengths_mm

__all__ = ["FlowRegAModule", "FlowRegOModule"]

# Dice is taken over a few groups of classes, since each is a channel to warp. The ventricles come first.
_GROUPS = (
    ("ventricles",),
    ("white matter", "cerebellar white matter"),
    ("cortex", "cerebellar cortex"),
    ("thalamus", "caudate", "putamen", "pallidum", "accumbens", "hippocampus", "amygdala"),
    ("brain stem", "ventral diencephalon"),
)
_GROUPS_OF_CLASS = np.zeros((256, len(_GROUPS)), np.float32)
_GROUPS_OF_CLASS[: len(CLASSES)] = [[name in group for group in _GROUPS] for name in CLASSES]
_DEEP_GROUPS = [0, 3]
_OUT_OF_PLANE_MM = 4.0


class _FlowRegModule(BundleModule):
    """The atlas as constants, and the Dice term that labelled scans add."""

    finetune_weights = {"dice_weight": 1.0}  # noqa: RUF012
    group_weights = (2.0, 1.0, 1.0, 1.0, 0.5)
    fixed: Tensor
    region: Tensor
    window: Tensor
    atlas_groups: Tensor
    groups_of_class: Tensor
    group_shares: Tensor

    def __init__(self, network: nn.Module, dice_weight: float, **kwargs: Any) -> None:
        super().__init__(network, **kwargs)
        self.dice_weight = dice_weight
        self.set_constants(groups_of_class=_GROUPS_OF_CLASS, group_shares=np.array(self.group_weights))

    def _set_atlas(self, atlas: Atlas, fixed: FixedImage) -> None:
        self.atlas = fixed
        groups = resample(atlas.tissues, atlas.grid, fixed.grid) @ _GROUPS_OF_CLASS[CLASS_OF_TISSUE] / 255
        self.set_constants(fixed=fixed.image, region=fixed.region, window=fixed.window)
        self.set_constants(atlas_groups=np.moveaxis(groups, -1, 0))

    def settings(self) -> dict[str, Any]:
        return {"shape": list(self.atlas.grid.shape), "spacing_mm": self.atlas.grid.spacing_mm.tolist()}

    def _groups(self, classes: Tensor) -> Tensor:
        """Memberships (batch, groups, *space) from classes (batch, *space)."""
        return functional.embedding(classes.int(), self.groups_of_class).movedim(-1, 1)

    def _dice_loss(
        self, atlas: Tensor, warped: Tensor, weights: Tensor, areas: Tensor | None = None
    ) -> Tensor:
        """Over the groups that each scan's labels hold. An unlabelled scan adds nothing."""
        is_labelled = (warped * weights).flatten(2).amax(2) > 0.5
        shares = is_labelled * self.group_shares
        missed = (1 - dice_on_scan(atlas, warped, weights, areas)) * shares
        return self.dice_weight * (missed.sum(1) / shares.sum(1).clamp_min(1e-3)).mean()

    def _overlap(
        self, atlas: Tensor, warped: Tensor, weights: Tensor, areas: Tensor | None = None
    ) -> Measures:
        is_labelled = ((warped * weights).flatten(2).amax(2) > 0.5)[0]
        dice = dice_on_scan((atlas > 0.5).float(), (warped > 0.5).float(), weights, areas)[0]
        measures = {"dice": float(dice[is_labelled].mean())} if is_labelled.any() else {}
        return measures | ({"ventricle_dice": float(dice[0])} if is_labelled[0] else {})

    def _picture(self, image: Tensor, ventricles: Tensor) -> np.ndarray:
        """The warped scan with the atlas's ventricles in amber, and its own, if labelled, in blue."""
        volumes = image, self.atlas_groups[0] > 0.5, ventricles > 0.5
        return three_views(*(volume.cpu().numpy() for volume in volumes))


class FlowRegAModule(_FlowRegModule):
    """Trains the affine network on Pearson's correlation (eq. 3).

    Args:
        voxel_mm: the spacing of the network's input along each axis.
        voxel_stride: the loss is taken at every so many voxels of the brain.
        dice_weight: the weight of a Dice term for scans that have labels. The paper has none.
        teacher_weight: the weight of the mean distance, in millimetres, from the affine nearest to the
            teacher's field, or else from the affine step's. The paper has none.
    """

    kind = "flowreg_a"
    network: FlowRegA
    voxels: Tensor
    points: Tensor
    half_extents_mm: Tensor

    def __init__(
        self,
        network: nn.Module,
        voxel_mm: Sequence[float] = (0.9, 0.9, 3.0),
        voxel_stride: int = 1,
        dice_weight: float = 0.0,
        teacher_weight: float = 0.0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(network, FlowRegA):
            raise InputError(f"flowreg_a trains a FlowRegA network, not a {type(network).__name__}.")
        if len(voxel_mm) != 3 or min(voxel_mm) <= 0 or voxel_stride < 1:
            raise InputError(
                f"voxel_mm (three) and voxel_stride must be positive, not {voxel_mm} and {voxel_stride}."
            )
        super().__init__(network, dice_weight, **kwargs)
        self.voxel_mm, self.voxel_stride, self.teacher_weight = list(voxel_mm), voxel_stride, teacher_weight
        self.set_constants(half_extents_mm=np.multiply(network.shape, voxel_mm) / 2)
        self.use_atlas(load_atlas())

    def use_atlas(self, atlas: Atlas) -> bool:
        shape = self.network.shape
        self._set_atlas(atlas, fixed_image(atlas, shape, self.voxel_mm))
        voxels = np.flatnonzero(self.atlas.region)[:: self.voxel_stride]
        points = (2 * np.stack(np.unravel_index(voxels, shape), -1) + 1) / shape - 1
        self.set_constants(voxels=torch.from_numpy(voxels.copy()), points=points)
        return True

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (2, *self.network.shape)

    def check_data(self, data: Any) -> None:
        grid = self.network.shape, self.voxel_mm
        if not isinstance(data, RigidVolumes) or (data.shape, data.voxel_mm) != grid:
            raise InputError(
                f"flowreg_a needs RigidVolumes as its data, with shape {self.network.shape} and "
                f"voxel_mm {self.voxel_mm}."
            )

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        matrices = self._matrices(batch)
        with torch.autocast(self.device.type, enabled=False):
            correlation, *labels = self._compare(batch, matrices)
            terms = {"correlation": correlation}
            if self.dice_weight:
                terms["dice"] = self._dice_loss(*labels)
            if self.teacher_weight:
                terms["teacher"] = self.teacher_weight * self._teacher_distance_mm(batch, matrices)
        return terms

    def measures(self, batch: Batch) -> Measures:
        matrices = self._matrices(batch)
        with torch.autocast(self.device.type, enabled=False):
            correlation, *labels = self._compare(batch, matrices)
            distance_mm = float(self._teacher_distance_mm(batch, matrices))
            return {"similarity": 1 - float(correlation), "teacher_mm": distance_mm, **self._overlap(*labels)}

    def picture(self, batch: Batch) -> np.ndarray:
        volumes = torch.cat([batch["image"] / 255, self._groups(batch["classes"][:, 0])[:, :1]], 1)
        return self._picture(*warp_affine(volumes, self._matrices(batch))[0])

    def _matrices(self, batch: Batch) -> Tensor:
        """(examples x poses, 3, 4), from the atlas to the stored sample: the prediction, then the pose."""
        pose = batch["pose"].view(-1, 4, 4)[:, :3]
        image = (batch["image"] / 255) ** batch["gamma"]
        moving = warp_affine(image.repeat_interleave(len(pose) // len(image), 0), pose)
        parameters = self.network(torch.cat([self.fixed.expand_as(moving), moving], 1) * self.window)
        with torch.autocast(self.device.type, enabled=False):
            return pose + pose[:, :, :3] @ parameters.view(-1, 3, 4)

    def _teacher_distance_mm(self, batch: Batch, matrices: Tensor) -> Tensor:
        errors = matrices.unflatten(0, (len(batch["target"]), -1)) - batch["target"][:, None, :3]
        errors_mm = (self.points[::7] @ errors[..., :3].mT + errors[..., None, :, 3]) * self.half_extents_mm
        return (errors_mm.square().sum(-1) + 0.01).sqrt().mean()

    def _compare(self, batch: Batch, matrices: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """At the loss's points: the correlation loss, the atlas's groups, the scan's, and their weights."""
        moved = self.points @ matrices[:, :, :3].mT + matrices[:, None, :, 3]
        grid = moved.flip(-1).unflatten(0, (len(batch["image"]), -1))[:, :, None]

        def sampled(volumes: Tensor, at: Tensor) -> Tensor:
            values = functional.grid_sample(volumes, at, padding_mode="border", align_corners=False)
            return values.transpose(1, 2).flatten(0, 1).flatten(2)

        masks = torch.cat([batch["confidence"] / 255, batch["classes"] != UNKNOWN], 1)
        confidence, is_known = sampled(masks, grid.detach()).split(1, dim=1)
        fixed = self.fixed.flatten()[self.voxels].expand_as(confidence)
        correlation = correlation_loss(fixed, sampled(batch["comparable"] / 255, grid), confidence)
        groups = sampled(self._groups(batch["classes"][:, 0]), grid)
        return correlation, self.atlas_groups.flatten(1)[:, self.voxels].expand_as(groups), groups, is_known


class FlowRegOModule(_FlowRegModule):
    """Trains the flow network on axial slices, at seven scales (eq. 4). The defaults are the paper's.

    Args:
        spacing_mm: the pixel size, and the distance between slices.
        side: slices are padded to this many pixels each way. Left out, they are the brain's box.
        alpha: the exponent of the Charbonnier penalty. The smaller it is, the less the pixels move.
        photometric_weight: the paper's gamma.
        correlation_weight: the paper's zeta.
        smoothness_weight: the paper's lambda. Its authors' 0.5 is 0.08 here: see `flow_smoothness`.
        dice_weight: the weight of a Dice term for scans that have labels. The paper has none.
        teacher_weight: the weight of the mean distance in plane from the teacher's field, in millimetres,
            for samples that `AddTeacherd` gave one. The paper has none.
    """

    kind = "flowreg_o"
    group_weights = (4.0, 1.0, 1.0, 1.0, 0.5)
    network: FlowRegO
    importance: Tensor

    def __init__(
        self,
        network: nn.Module,
        spacing_mm: float = 2.0,
        side: int | None = None,
        alpha: float = 0.2,
        photometric_weight: float = 1.0,
        correlation_weight: float = 1.0,
        smoothness_weight: float = 0.08,
        dice_weight: float = 0.0,
        teacher_weight: float = 0.0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(network, FlowRegO):
            raise InputError(f"flowreg_o trains a FlowRegO network, not a {type(network).__name__}.")
        if not (alpha > 0 and spacing_mm > 0):
            raise InputError(f"alpha and spacing_mm must be positive, not {alpha} and {spacing_mm}.")
        super().__init__(network, dice_weight, **kwargs)
        self.spacing_mm, self.alpha, self.teacher_weight = spacing_mm, alpha, teacher_weight
        self.use_atlas(load_atlas())
        box = self.atlas.grid.shape[:2]
        if side is not None and side < max(box):
            raise InputError(f"At {spacing_mm:g} mm the brain's box is {box} pixels, more than side {side}.")
        self.slice_shape = list(box) if side is None else [side, side]
        self.weights = {
            "photometric": photometric_weight,
            "correlation": correlation_weight,
            "smoothness": smoothness_weight,
        }
        for layer in network.modules():
            if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
                layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)

    def use_atlas(self, atlas: Atlas) -> bool:
        self._set_atlas(atlas, slice_stack(atlas, self.spacing_mm))
        deep = about(self.atlas_groups[_DEEP_GROUPS].sum(0).numpy(), self.atlas.grid)
        self.set_constants(importance=1 + DEEP_IMPORTANCE * deep)
        return True

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (2, *self.slice_shape)

    def check_data(self, data: Any) -> None:
        if not isinstance(data, AxialSlices) or data.spacing_mm != self.spacing_mm:
            raise InputError(f"flowreg_o needs AxialSlices as its data, with spacing_mm {self.spacing_mm:g}.")

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        slices = batch["slices"].flatten()
        moving, confidence, classes = (
            batch[name].flatten(0, 1)[:, None] for name in ("moving", "confidence", "classes")
        )
        fixed, window, region = (
            volume.permute(2, 0, 1)[slices, None] for volume in (self.fixed, self.window, self.region)
        )
        pair = self._padded(torch.cat([fixed * window, moving], 1))
        weights = self._padded(region * confidence)
        flows = self.network.flows(pair)
        with torch.autocast(self.device.type, enabled=False):
            values = flow_terms(flows, pair[:, :1], pair[:, 1:], self.alpha, weights)._asdict()
            terms = {name: self.weights[name] * value for name, value in values.items()}
            if self.dice_weight:
                parts = (
                    self._padded(self.atlas_groups.permute(3, 0, 1, 2)[slices]),
                    warp_slices(self._padded(self._groups(classes[:, 0])), flows[-1]),
                    weights * self._padded((classes != UNKNOWN).float()),
                    scan_areas(flows[-1]),
                )
                by_scan = (part.unflatten(0, batch["slices"].shape).transpose(1, 2) for part in parts)
                terms["dice"] = self._dice_loss(*by_scan)
            if self.teacher_weight:
                terms["teacher"] = self.teacher_weight * self._teacher_distance_mm(batch, flows[-1], weights)
        return terms

    def measures(self, batch: Batch) -> Measures:
        """Of the field that registration would use, over the whole volume."""
        flows, warped = self._warped(batch)
        weights = (self.region * batch["confidence"] / 255)[:, None]
        fixed = (self.fixed * self.window)[None, None]
        areas = scan_areas(self.fixed.new_tensor(flows).permute(2, 3, 0, 1)).permute(1, 2, 3, 0)[None]
        labelled = weights * (batch["classes"] != UNKNOWN)
        return {
            "similarity": 1 - float(correlation_loss(fixed, warped[:, :1], weights)),
            "flow_mm": self.spacing_mm * float(np.linalg.norm(flows, axis=-1)[self.atlas.region].mean()),
            "folded_percent": 100 * float((least_area_ratios(flows) <= 0).mean()),
            **self._overlap(self.atlas_groups[None], warped[:, 1:], labelled, areas.mean(1, keepdim=True)),
        }

    def picture(self, batch: Batch) -> np.ndarray:
        return self._picture(*self._warped(batch)[1][0, :2])

    def _teacher_distance_mm(self, batch: Batch, flow: Tensor, weights: Tensor) -> Tensor:
        """How far from home an atlas pixel ends, taken to the scan by the flow and back by the teacher."""
        teacher_mm = functional.interpolate(
            batch["teacher_mm"].flatten(0, 1), self.atlas.grid.shape[:2], mode="bilinear"
        )
        back_mm = warp_slices(self._padded(teacher_mm), flow.detach())
        distances_mm = soft_lengths_mm(self.spacing_mm * flow + back_mm[:, :2])
        # What the teacher moves to another slice has no right answer in this one.
        weights = weights / (1 + (back_mm[:, 2:] / _OUT_OF_PLANE_MM).square())
        weights = weights * self._padded(self.importance.permute(2, 0, 1)[batch["slices"].flatten(), None])
        totals, counts = (
            one.reshape(len(batch["slices"]), -1).sum(1) for one in (distances_mm * weights, weights)
        )
        return (totals / counts.clamp_min(1) * batch["has_teacher"]).mean()

    def _warped(self, batch: Batch) -> tuple[np.ndarray, Tensor]:
        """A held-out volume's flows, and its image and groups warped by them: (1, 1 + groups, X, Y, Z)."""
        levels, confidence = batch["image"][0].cpu().numpy(), batch["confidence"][0].cpu().numpy() / 255
        flows = slice_flows(self.network, levels, confidence, self.atlas, self.slice_shape)
        moving = self.fixed.new_tensor(atlas_like(levels, confidence, self.atlas, np.arange(levels.shape[2])))
        slices = torch.cat([moving[:, None], self._groups(batch["classes"][0].permute(2, 0, 1))], 1)
        warped = warp_slices(slices, self.fixed.new_tensor(flows).permute(2, 3, 0, 1))
        return flows, warped.permute(1, 2, 3, 0)[None]

    def _padded(self, slices: Tensor) -> Tensor:
        rows, columns = np.subtract(self.slice_shape, slices.shape[2:]).tolist()
        margins = columns // 2, columns - columns // 2, rows // 2, rows - rows // 2
        return functional.pad(slices, margins) if rows or columns else slices


def warp_affine(volumes: Tensor, matrices: Tensor) -> Tensor:
    """`volumes` at `matrices @ x`, with (batch, 3, 4) matrices in half-extents about the centre."""
    # Summed axis by axis: `affine_grid` takes as long as the network on a CPU, and autocast would round it.
    columns = matrices.flip(1)[:, None, None, None]
    grid = columns[..., 3]
    for axis, side in enumerate(volumes.shape[2:]):
        centres = (2 * torch.arange(side, device=volumes.device) + 1) / side - 1
        grid = grid + centres.view(-1, *[1] * (3 - axis)) * columns[..., axis]
    return functional.grid_sample(volumes, grid, padding_mode="border", align_corners=False)
