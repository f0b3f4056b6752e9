"""The data list, the evaluator and the writer that a bundle's `configs/inference.json` names.

The workflow reads the raw scans of `dataset_dir`, with a cohort's masks, series and volumes. `--refine True`
adds the refinement. SparseVM's steps are these:

1. `preprocessing` has `registration.LoadScand`, for which `LoadImaged(ensure_channel_first=True)` can stand;
   `registration.AlignToAtlasd`; `slices.ConfidenceMaskd`; and `network_io.AddAtlasd` and `ConcatItemsd`,
   which make the network's channels. Put your own transforms, such as `ScaleIntensityd`, before
   `AlignToAtlasd`.
2. A `SimpleInferer` gives `pred`, the displacement.
3. `postprocessing` has `network_io.FieldToMappingd`, `registration.FinishRegistrationd` and
   `SaveRegistrationd`. Append `SaveImaged` for `labels`.

FlowReg's bundles have their own steps, and each runs the other's shipped network in a `FlowRegStepd`. Any
other bundle runs its whole method in a `MethodInferer`.

An item of `dataset#data` needs only `image`. `name` is its folder's, and `masks` may give `lesions` and
`confidence` files. Items hold more than tensors, so a `DataLoader` needs `collate_fn=no_collation`.
`result.json` records the hash of the file in `checkpointloader#load_path`, or if the network holds other
weights, the hash that they would have in a bundle.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from ignite.engine import Events
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.engines import Evaluator, IterationEvents
from monai.inferers import Inferer
from monai.transforms import MapTransform
from monai.utils import ImageMetaKey
from torch import nn

from clinmorph import pipeline
from clinmorph.errors import InputError
from clinmorph.geometry import Mapping
from clinmorph.io.atomic import refuse_overwriting
from clinmorph.io.cohorts import Case, read_cohort
from clinmorph.io.cohorts.case import id_of
from clinmorph.plan import make_plan
from clinmorph.results.folder import FILES
from clinmorph.zoo import Model, find_bundle
from clinmorph.zoo.weights import weights_sha256
from data_prep.base import Changes, Item
from data_prep.registration import visit_of
from data_prep.volumes import as_volume, grid_of

__all__ = ["MethodInferer", "RegistrationEvaluator", "SaveRegistrationd", "list_scans"]


def list_scans(cohort: str | os.PathLike[str], missing_ok: bool = False) -> list[dict[str, Any]]:
    """The scans of a folder or a table, each with the name of its output folder and its own masks.

    MONAI checks a workflow by building it, often before there is any data: that is what `missing_ok` is for.
    """
    if missing_ok and not os.path.exists(cohort):
        return []
    return [
        {
            "image": case.image,
            "name": case.folder_name,
            "reader_options": case.reader_options(),
            "masks": {kind: case.input(kind) for kind in ("lesions", "confidence") if kind in case.files},
        }
        for case in read_cohort(cohort)
    ]


class MethodInferer(Inferer):
    """Run the bundle's whole method on an item of `AlignToAtlasd`, with the workflow's network.

    It returns the item's new entries: `pred`, which is the mapping, `segmentation` and `models`.
    """

    def __init__(self, bundle_root: str) -> None:
        self.bundle = find_bundle(Path(bundle_root))

    def __call__(self, inputs: Any, network: Callable, *args: Any, **kwargs: Any) -> Changes:
        assert isinstance(network, nn.Module)
        model = Model.load(self.bundle).with_network(network, inputs.get("weights_sha256"))
        models = inputs["models"] | {model.role: model}
        plan = make_plan(bundles=[self.bundle], device=model.device).with_models(models)
        visit, start = visit_of(inputs, "image"), Mapping.from_affine(inputs["to_atlas"])
        found = pipeline.segment(visit, plan, start)
        return {"pred": pipeline.deform(visit, plan, start, found), "segmentation": found, "models": models}


class SaveRegistrationd(MapTransform):
    """Write a Registration to `output_dir/<name>`. An item without a `name` is called after its file."""

    def __init__(self, keys: KeysCollection, output_dir: str | os.PathLike[str]) -> None:
        super().__init__(keys)
        self.output_dir = Path(output_dir)
        self._sources: dict[str, Path] = {}

    def __call__(self, data: Item) -> Changes:
        file = getattr(data.get("scan"), "meta", {}).get(ImageMetaKey.FILENAME_OR_OBJ)
        sources = [] if file is None else [Path(file).resolve()]
        folder = self.output_dir / (data["name"] if "name" in data else self._name(file))
        refuse_overwriting(sources, [folder / name for name in FILES])
        for key in self.key_iterator(dict(data)):
            data[key].save(folder)
        return dict(data)

    def _name(self, file: str | None) -> str:
        if file is None:
            raise InputError("An item whose image was not read from a file needs a `name` for its result.")
        path = Path(file).absolute()
        name = Case(id_of(path), path).folder_name
        if (other := self._sources.setdefault(name.casefold(), path)) != path:
            raise InputError(f"{other} and {path} would share one result folder. Give each item a `name`.")
        return name


class RegistrationEvaluator(Evaluator):
    """Run the inferer on batches that are lists of items, which differ in shape and hold more than tensors.

    Each item gains `pred`, and `weights_sha256`: the hash of `checkpoint` if the network holds its weights.
    """

    def __init__(
        self,
        device: str | torch.device,
        val_data_loader: Any,
        network: nn.Module,
        inferer: Inferer,
        postprocessing: Callable[[dict], dict] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(device, val_data_loader, decollate=False, **options)
        self.network, self.inferer, self.postprocessing = network, inferer, postprocessing
        self.checkpoint, self._sha256 = checkpoint, ""
        self.add_event_handler(Events.EPOCH_STARTED, self._hash_weights)  # handlers load them at STARTED

    def run(self, global_epoch: int = 1) -> None:  # type: ignore[override]
        if self.state.epoch_length == 0:  # MONAI would only warn
            raise InputError("The dataset holds no scan. Does dataset_dir exist?")
        super().run(global_epoch)

    def _hash_weights(self) -> None:
        self._sha256 = weights_sha256(self.network, self.checkpoint)

    def _iteration(self, engine: Any, batchdata: Any) -> Any:
        engine.state.output = items = [item | {"weights_sha256": self._sha256} for item in batchdata]
        for item in items:
            is_whole = isinstance(self.inferer, MethodInferer)
            item |= self.inferer(item, self.network) if is_whole else {"pred": self._predict(item["image"])}
        engine.fire_event(IterationEvents.FORWARD_COMPLETED)
        engine.state.output = items if self.postprocessing is None else list(map(self.postprocessing, items))
        engine.fire_event(IterationEvents.MODEL_COMPLETED)
        return engine.state.output

    def _predict(self, image: MetaTensor) -> Any:
        with self.mode(self.network):
            pred = self.inferer(image.as_tensor()[None].to(self.state.device), self.network)[0]
        if pred.shape[1:] != image.shape[1:]:
            return pred
        return as_volume(pred.detach().float().cpu().numpy(), grid_of(image), image)
