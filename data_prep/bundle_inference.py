"""The parts that a bundle's `configs/inference.json` names. They wrap the command line's own functions."""

import os
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import torch
from monai.config import KeysCollection
from monai.engines import Evaluator
from monai.inferers import Inferer
from monai.transforms import MapTransform
from torch import nn

import clinmorph
from clinmorph.io import read_scan
from clinmorph.io.cohorts import read_cohort
from clinmorph.zoo import bundle_method, find_bundle
from clinmorph.zoo.loading import substituted


def list_scans(cohort: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The scans of a folder or a table, each with the name of its output folder and its own masks."""
    return [
        {
            "image": case.image,
            "name": case.folder_name,
            "reader_options": case.reader_options(),
            "masks": {kind: case.files[kind] for kind in ("lesions", "confidence") if kind in case.files},
        }
        for case in read_cohort(cohort)
    ]


class ReadScand(MapTransform):
    """Replace paths by Scans, read as the command line reads them."""

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        item = dict(data)
        options = item.get("reader_options", {})
        return item | {key: read_scan(item[key], **options) for key in self.key_iterator(item)}


class RegistrationInferer(Inferer):
    """Register a Scan by the bundle's method, with the network that the workflow built and loaded."""

    def __init__(self, bundle_root: str, device: str | torch.device = "cpu", refine: bool = False) -> None:
        self.bundle, self.device, self.refine = find_bundle(Path(bundle_root)), str(device), refine

    def __call__(self, inputs: Any, network: Callable, *args: Any, **kwargs: Any) -> Any:
        assert isinstance(network, nn.Module)
        masks = kwargs.get("masks", {})
        method = bundle_method(self.bundle)
        with substituted(self.bundle, network.eval()):
            return clinmorph.register(
                inputs, method=method, bundle=self.bundle, device=self.device, refine=self.refine, **masks
            )


class SaveRegistrationd(MapTransform):
    """Write a Registration to `output_dir/<name>`."""

    def __init__(self, keys: KeysCollection, output_dir: str | os.PathLike[str]) -> None:
        super().__init__(keys)
        self.output_dir = Path(output_dir)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        item = dict(data)
        for key in self.key_iterator(item):
            item[key].save(self.output_dir / item["name"])
        return item


class RegistrationEvaluator(Evaluator):
    """Run the inferer on batches that are plain lists: scans differ in shape, and are not tensors."""

    def __init__(
        self,
        device: str | torch.device,
        val_data_loader: Any,
        network: nn.Module,
        inferer: Inferer,
        postprocessing: Callable[[dict], dict] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(device, val_data_loader, decollate=False, **options)
        self.network, self.inferer, self.postprocessing = network, inferer, postprocessing

    def _iteration(self, engine: Any, batchdata: Any) -> Any:
        outputs = [item | {"pred": self._register(item)} for item in batchdata]
        return outputs if self.postprocessing is None else [self.postprocessing(item) for item in outputs]

    def _register(self, item: dict[str, Any]) -> Any:
        # Only if there are some: a user's own inferer may not take them.
        masks = {"masks": item["masks"]} if item.get("masks") else {}
        return self.inferer(item["image"], self.network, **masks)
