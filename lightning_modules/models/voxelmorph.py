"""VoxelMorph and SparseVM. The scan is the fixed image, and the atlas is warped onto it."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from clinmorph import losses
from clinmorph.atlas import Atlas, load_atlas
from clinmorph.errors import InputError
from clinmorph.geometry import resample
from clinmorph.geometry.filters import smooth
from clinmorph.losses.similarity import matched_brightness, window_voxels
from clinmorph.methods.sparsevm.inputs import atlas_brain, atlas_input, network_grid
from clinmorph.networks.voxelmorph import VoxelMorph
from clinmorph.networks.warp import jacobian_determinant, resize, sample, warp
from data_prep.training.classes import CLASS_OF_TISSUE, CLASSES, UNKNOWN, VENTRICLES
from lightning_modules.base import Batch, BundleModule, Measures
from lightning_modules.models.pictures import three_views
from lightning_modules.models.teaching import DEEP_IMPORTANCE, about, soft_lengths_mm

__all__ = ["SparseVMModule", "VoxelMorphModule"]

_DEEP_CLASSES = [VENTRICLES, *range(CLASSES.index("ventral diencephalon"), len(CLASSES))]


class VoxelMorphModule(BundleModule):
    """The dense baseline: every voxel counts, acquired or interpolated.

    Args:
        similarity: `lcc` or `mse` for VoxelMorph; `slcc` or `smse` for SparseVM.
        window_mm: the side of the correlation window.
        window_stride: a window is centred on every so many voxels.
        similarity_weight: the weight of the similarity term.
        smoothness_weight: the papers' lambda.
        dice_weight: the weight of the auxiliary Dice term, for scans that have labels.
        dice_points: the points a sample at which Dice is taken.
        teacher_weight: the weight of the mean distance from the teacher's field, in millimetres, for
            samples that `AddTeacherd` gave one.
        gain_window_mm: for MSE and SMSE, the scan gets the atlas's mean brightness in every window of this
            side. Left out, the two share only the brain's 95th percentile.
        ventricle_weight: the ventricles' weight in the Dice term, where any other class has 1.
    """

    kind = "voxelmorph"
    similarities: tuple[str, ...] = ("lcc", "mse")
    # At 2 mm, whole labels lose the ventricles' thin parts, and so understate what is gained there.
    scores = ("dice", "soft_agreement", "agreement", "similarity")
    # With all classes in the Dice term, the network's ventricles would stay smaller than its teacher's.
    finetune_weights = {"dice_weight": 1.0, "teacher_weight": 0.15, "ventricle_weight": 24.0}  # noqa: RUF012
    network: VoxelMorph
    moving: Tensor
    brain: Tensor
    region: Tensor
    importance: Tensor
    memberships: Tensor

    def __init__(
        self,
        network: nn.Module,
        similarity: Literal["lcc", "mse", "slcc", "smse"] | None = None,
        window_mm: float = 15.0,
        window_stride: int = 1,
        similarity_weight: float = 1.0,
        smoothness_weight: float = 1.5,
        dice_weight: float = 0.0,
        dice_points: int = 16_000,
        teacher_weight: float = 0.0,
        gain_window_mm: float | None = None,
        ventricle_weight: float = 4.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(network, **kwargs)
        if not isinstance(network, VoxelMorph):
            raise InputError(f"{self.kind} trains a VoxelMorph network, not a {type(network).__name__}.")
        self.similarity = similarity or self.similarities[0]
        if self.similarity not in self.similarities:
            raise InputError(
                f"{self.kind}'s similarity is {' or '.join(self.similarities)}, not {similarity}."
            )
        self.window_mm, self.window_stride, self.dice_points = window_mm, window_stride, dice_points
        self.similarity_weight, self.smoothness_weight = similarity_weight, smoothness_weight
        self.dice_weight, self.teacher_weight = dice_weight, teacher_weight
        self.ventricle_weight = ventricle_weight
        self.spacing_mm, self.gain_window_mm = network.spacing_mm, gain_window_mm
        for layer in network.modules():
            if isinstance(layer, nn.Conv3d) and layer.kernel_size[0] > 1:
                layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last_3d)
        self.use_atlas(load_atlas())

    def use_atlas(self, atlas: Atlas) -> bool:
        grid = network_grid(self.spacing_mm)
        brain = atlas_brain(atlas, self.spacing_mm)
        merge = np.eye(len(CLASSES), dtype=np.float32)[CLASS_OF_TISSUE] / 255
        memberships = np.moveaxis(resample(atlas.tissues, atlas.grid, grid) @ merge, -1, 0)
        # Only the brain and a margin are compared, so that it does not matter whether the skull is there.
        region = smooth(brain, grid, 3.0) > 0.15
        deep = about(memberships[_DEEP_CLASSES].sum(0), grid)
        self._point_sets = np.flatnonzero(region), np.flatnonzero(deep)
        self.set_constants(
            moving=atlas_input(atlas, self.spacing_mm)[None, None],
            brain=brain[None, None],
            region=region[None, None],
            importance=(region + DEEP_IMPORTANCE * deep)[None, None],
            # Points are scattered, so all the classes of a voxel should share a cache line.
            memberships=torch.from_numpy(memberships)[None].contiguous(memory_format=torch.channels_last_3d),
        )
        return True

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (4 if self.network.masks else 2, *self.moving.shape[2:])

    def check_data(self, data: Any) -> None:
        if getattr(data, "spacing_mm", self.spacing_mm) != self.spacing_mm:
            raise InputError(
                f"The network's spacing_mm is {self.spacing_mm:g}, but the data's is {data.spacing_mm:g}."
            )

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        flow_mm = self._flow_mm(batch)
        with torch.autocast(self.device.type, enabled=False):
            field = self._field(flow_mm)
            terms = {
                "similarity": self.similarity_weight * self._dissimilarity(batch, warp(self.moving, field)),
                "smoothness": self.smoothness_weight
                * losses.smoothness(flow_mm, self.network.field_spacing_mm),
            }
            if self.dice_weight:
                terms["dice"] = self.dice_weight * self._dice_loss(batch, field)
            if self.teacher_weight:
                terms["teacher"] = self.teacher_weight * self._teacher_distance_mm(batch, field)
        return terms

    def measures(self, batch: Batch) -> Measures:
        flow_mm = self._flow_mm(batch)
        with torch.autocast(self.device.type, enabled=False):
            field, truth = self._field(flow_mm), batch["classes"]
            # One measure for every recipe and window, so that runs compare.
            similarity = losses.sparse_lcc(
                batch["image"],
                warp(self.moving, field),
                batch["confidence"],
                spacing_mm=self.spacing_mm,
                region=self.region,
                stride=2,
            )
            folded = jacobian_determinant(field)[self.region[0] > 0] <= 0
            measures = {"similarity": float(similarity), "folded_percent": 100 * float(folded.float().mean())}
            if batch.get("has_teacher", truth.new_zeros(1)).any():
                measures["teacher_mm"] = float(self._teacher_distance_mm(batch, field))
            if (truth != UNKNOWN).any():
                inside = (self.region > 0) & (truth != UNKNOWN) & (batch["confidence"] > 0.25)
                shares = self._memberships_at(field, inside.flatten().nonzero().T)
                predicted = shares.argmax(1, keepdim=True)
                members = self._one_hot(truth[inside][None, None])
                dice, present = losses.soft_dice(members, self._one_hot(predicted))[0], members[0].any(1)
                if present[1:].any():
                    measures["dice"] = float(dice[1:][present[1:]].mean())
                    measures["soft_dice"] = 1 - float(
                        self._missed(members, losses.soft_dice(members, shares))
                    )
                if present[VENTRICLES]:
                    measures["ventricle_dice"] = float(dice[VENTRICLES])
        return measures

    def picture(self, batch: Batch) -> np.ndarray:
        """The scan with the warped atlas's ventricles in amber, and its own, if labelled, in blue."""
        field = self._field(self._flow_mm(batch))
        predicted = warp(self.memberships[:, VENTRICLES, None].contiguous(), field) > 0.5
        volumes = batch["image"], predicted, batch["classes"] == VENTRICLES
        return three_views(*(volume[0, 0].cpu().numpy() for volume in volumes))

    def _flow_mm(self, batch: Batch) -> Tensor:
        fixed = batch["image"]
        masks = [batch["confidence"], torch.ones_like(fixed)] if self.network.masks else []
        channels_last = torch.stack([fixed, self.moving.expand_as(fixed), *masks], -1)[:, 0]
        return self.network.flow_mm(channels_last.movedim(-1, 1))

    def _field(self, flow_mm: Tensor) -> Tensor:
        """The displacement in voxels."""
        return self.network.displacement_mm(flow_mm, list(self.moving.shape[2:])) / self.spacing_mm

    def _dissimilarity(self, batch: Batch, warped: Tensor) -> Tensor:
        fixed, confidence = batch["image"], batch["confidence"]
        if self.similarity in ("mse", "smse"):
            weights = self.region * confidence if self.similarity == "smse" else self.region
            if self.gain_window_mm:
                width = window_voxels(self.gain_window_mm, self.spacing_mm)
                fixed = matched_brightness(fixed, self.moving, weights * self.brain, width)
            return losses.sparse_mse(fixed, warped, weights)
        options: dict[str, Any] = {"window_mm": self.window_mm, "spacing_mm": self.spacing_mm}
        options.update(region=self.region, stride=self.window_stride)
        if self.similarity == "lcc":
            return 1 - losses.lcc(fixed, warped, **options)
        return 1 - losses.sparse_lcc(fixed, warped, confidence, **options)

    def _teacher_distance_mm(self, batch: Batch, field: Tensor) -> Tensor:
        """Over the brain that is in view, the deep structures above all. Other samples add nothing."""
        if "teacher_mm" not in batch:
            return field.new_zeros(())
        shape = list(batch["teacher_mm"].shape[2:])
        errors_mm = resize(field, shape) * self.spacing_mm - batch["teacher_mm"]
        distances_mm = soft_lengths_mm(errors_mm)
        weights = resize(self.importance, shape) * (0.2 + resize(batch["confidence"], shape))
        weights = weights * (resize(batch["image"], shape) > 0)
        means_mm = (distances_mm * weights).flatten(1).sum(1) / weights.flatten(1).sum(1).clamp_min(1)
        return (means_mm * batch["has_teacher"]).mean()

    def _dice_loss(self, batch: Batch, field: Tensor) -> Tensor:
        """Dice at sampled points, half of them about the deep structures. Unlabelled scans add nothing."""
        drawn = [
            np.concatenate([rng.choice(points, self.dice_points // 2) for points in self._point_sets])
            for rng in map(np.random.default_rng, batch["seed"].tolist())
        ]
        points = torch.from_numpy(np.sort(drawn)).to(field.device, non_blocking=True)
        truth = batch["classes"].flatten(2).gather(2, points[:, None])
        members = self._one_hot(truth)
        dice = losses.soft_dice(members, self._memberships_at(field, points), truth != UNKNOWN)
        return self._missed(members, dice)

    def _missed(self, members: Tensor, dice: Tensor) -> Tensor:
        """One less the weighted mean Dice of the classes that have members."""
        weights = members.any(2).float()
        weights[:, 0] = 0
        weights[:, VENTRICLES] *= self.ventricle_weight
        return (((1 - dice) * weights).sum(1) / weights.sum(1).clamp_min(1)).mean()

    def _memberships_at(self, field: Tensor, points: Tensor) -> Tensor:
        """The warped atlas's classes (batch, classes, N) at flat voxel indices (batch, N)."""
        _, ny, nz = field.shape[2:]  # `unravel_index` would wait for a GPU
        voxels = torch.stack([points // (ny * nz), points // nz % ny, points % nz], 1)
        moved = voxels + field.flatten(2).gather(2, points[:, None].expand(-1, 3, -1))
        return sample(self.memberships, moved[..., None, None]).flatten(2)

    def _one_hot(self, classes: Tensor) -> Tensor:
        return (classes == torch.arange(len(CLASSES), device=classes.device)[:, None]).float()


class SparseVMModule(VoxelMorphModule):
    """SparseVM: the masks are inputs of the network, and only acquired voxels count in the loss."""

    kind = "sparsevm"
    similarities = ("slcc", "smse")
