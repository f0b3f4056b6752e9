"""The configs through which MONAI's own tools run and train a bundle."""

from typing import Any

from clinmorph.zoo.catalogue import OWN_ATLAS
from clinmorph.zoo.models import MODELS

Config = dict[str, Any]

_DEVICE = "$torch.device('cuda:0' if torch.cuda.is_available() else 'cpu')"
_BUNDLE = {"bundle_root": "@bundle_root"}


def inference_config(network_def: Config, metadata: Config) -> Config:
    """Register every scan of `dataset_dir`, and write what `clinmorph register` writes, a folder a scan."""
    model = metadata["clinmorph"]["model"]
    before, inferer, after = _NETWORK_STEPS.get(model, _whole_method)(metadata)
    preprocessing = [
        _ours("registration.LoadScand", keys="image"),
        _ours("registration.AlignToAtlasd", keys="image", rigid=MODELS[model].method == "flowreg"),
        *before,
    ]
    postprocessing = [
        *after,
        _ours(
            "registration.FinishRegistrationd",
            keys="mapping",
            **_BUNDLE,
            refine="@refine",
            device="@device",
            **_atlas(metadata),
        ),
        _ours("bundle_inference.SaveRegistrationd", keys="registration", output_dir="@output_dir"),
    ]
    return {
        "imports": ["$import torch"],
        "bundle_root": ".",
        "dataset_dir": "scans",
        "output_dir": "out",
        "refine": False,
        **dict.fromkeys(_atlas(metadata)),
        "device": _DEVICE,
        "network_def": network_def,
        "network": "$@network_def.to(@device)",
        "checkpointloader": {
            "_target_": "CheckpointLoader",
            "load_path": "$@bundle_root + '/models/model.pt'",
            "load_dict": {"model": "@network"},
            "map_location": "@device",
            "strict": True,
        },
        "preprocessing": {"_target_": "Compose", "transforms": preprocessing},
        "dataset": {
            "_target_": "Dataset",
            "data": _ours("bundle_inference.list_scans", cohort="@dataset_dir", missing_ok=True),
            "transform": "@preprocessing",
        },
        "dataloader": {
            "_target_": "DataLoader",
            "dataset": "@dataset",
            "batch_size": 1,
            "collate_fn": "$monai.data.utils.no_collation",
        },
        "inferer": inferer,
        "postprocessing": {"_target_": "Compose", "transforms": postprocessing},
        "handlers": [],
        "evaluator": _ours(
            "bundle_inference.RegistrationEvaluator",
            device="@device",
            val_data_loader="@dataloader",
            network="@network",
            inferer="@inferer",
            postprocessing="@postprocessing",
            val_handlers="@handlers",
            checkpoint="$@checkpointloader.load_path",
        ),
        "run": ["$@checkpointloader(@evaluator)", "$@evaluator.run()"],
    }


def train_config(network_def: Config) -> Config:
    """Train by the bundle's recipe on `dataset_dir`, and write a new bundle to `output_dir`."""
    return {
        "bundle_root": ".",
        "dataset_dir": "scans",
        "output_dir": "trained",
        "device": "auto",
        "steps": None,
        "pretrained": True,
        "overrides": [],
        "network_def": network_def,
        "train": {
            "dataset": {
                "_target_": "Dataset",
                "data": {
                    "_target_": "lightning_modules.bundle_training.list_cases",
                    "cohort": "@dataset_dir",
                    "missing_ok": True,
                },
            },
            "inferer": {"_target_": "SimpleInferer"},
            "handlers": [],
            "trainer": {
                "_target_": "lightning_modules.bundle_training.BundleTrainer",
                "bundle_root": "@bundle_root",
                "dataset_dir": "@dataset_dir",
                "output_dir": "@output_dir",
                "device": "@device",
                "max_epochs": 5,
                "epoch_length": None,
                "steps": "@steps",
                "pretrained": "@pretrained",
                "overrides": "@overrides",
                "network": "@network_def",
                "dataset": "@train::dataset",
                "inferer": "@train::inferer",
                "train_handlers": "@train::handlers",
            },
        },
        "run": ["$@train::trainer.run()"],
    }


# From the aligned scan to the network's input; the inferer; from its output to `mapping`.
Steps = tuple[list[Config], Config, list[Config]]


def _u_net_steps(metadata: Config) -> Steps:
    count = metadata["network_data_format"]["inputs"]["image"]["num_channels"]
    channels = ["image", "atlas", "image_confidence", "atlas_confidence"][:count]
    spacing_mm = "$@network_def.spacing_mm"
    before = [
        _on_network_grid(spacing_mm),
        _ours("network_io.AddAtlasd", keys="image", spacing_mm=spacing_mm, **_atlas(metadata)),
        {"_target_": "ConcatItemsd", "keys": channels, "name": "image"},
    ]
    after = _ours("network_io.FieldToMappingd", keys="pred", spacing_mm=spacing_mm)
    return before, {"_target_": "SimpleInferer"}, [after]


def _flowreg_a_steps(metadata: Config) -> Steps:
    atlas = _atlas(metadata)
    before = _ours("network_io.VolumePaird", keys="image", **_BUNDLE, **atlas)
    after = [
        _ours("network_io.AffineToMappingd", keys="pred", **_BUNDLE, **atlas),
        _ours("network_io.FlowRegStepd", keys="mapping", bundle="flowreg_o", device="@device", **atlas),
    ]
    return [before], {"_target_": "SimpleInferer"}, after


def _flowreg_o_steps(metadata: Config) -> Steps:
    spacing_mm = metadata["clinmorph"]["settings"].get("spacing_mm")
    before = [
        _ours("network_io.FlowRegStepd", keys="to_atlas", bundle="flowreg_a", device="@device"),
        _on_network_grid(spacing_mm[0] if isinstance(spacing_mm, list | tuple) else spacing_mm),
        _ours("network_io.SlicePairsd", keys="image", **_BUNDLE, **_atlas(metadata)),
    ]
    shape = metadata["network_data_format"]["inputs"]["image"]["spatial_shape"]
    inferer = {"_target_": "SliceInferer", "roi_size": shape, "spatial_dim": 2, "sw_batch_size": 16}
    after = _ours("network_io.FlowsToMappingd", keys="pred", **_BUNDLE, **_atlas(metadata))
    return before, inferer, [after]


def _whole_method(metadata: Config) -> Steps:
    """The inferer runs the bundle's method with the workflow's network, which suits any kind of model."""
    inferer = _ours("bundle_inference.MethodInferer", **_BUNDLE)
    return [], inferer, [{"_target_": "CopyItemsd", "keys": "pred", "names": "mapping"}]


_NETWORK_STEPS = {
    "sparsevm": _u_net_steps,
    "voxelmorph": _u_net_steps,
    "flowreg_a": _flowreg_a_steps,
    "flowreg_o": _flowreg_o_steps,
}


def _atlas(metadata: Config) -> Config:
    """A bundle with its own atlas is told that one's folder when it is run."""
    return {"atlas": "@atlas"} if OWN_ATLAS in metadata["clinmorph"]["settings"] else {}


def _on_network_grid(spacing_mm: float | str) -> Config:
    return _ours("slices.ConfidenceMaskd", keys="image", spacing_mm=spacing_mm, affine_key="to_atlas")


def _ours(target: str, **arguments: Any) -> Config:
    return {"_target_": f"data_prep.{target}", **arguments}
