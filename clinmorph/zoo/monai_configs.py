"""The configs through which MONAI's own tools run and train a bundle."""

from typing import Any

_DEVICE = "$torch.device('cuda:0' if torch.cuda.is_available() else 'cpu')"


def inference_config(network_def: dict[str, Any]) -> dict[str, Any]:
    """Register every scan of `dataset_dir`, and write what `clinmorph register` writes, a folder a scan."""
    return {
        "imports": ["$import torch"],
        "bundle_root": ".",
        "dataset_dir": "scans",
        "output_dir": "out",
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
        "preprocessing": {"_target_": "data_prep.bundle_inference.ReadScand", "keys": "image"},
        "dataset": {
            "_target_": "Dataset",
            "data": {"_target_": "data_prep.bundle_inference.list_scans", "cohort": "@dataset_dir"},
            "transform": "@preprocessing",
        },
        "dataloader": {
            "_target_": "DataLoader",
            "dataset": "@dataset",
            "batch_size": 1,
            "collate_fn": "$monai.data.utils.no_collation",
        },
        "inferer": {
            "_target_": "data_prep.bundle_inference.RegistrationInferer",
            "bundle_root": "@bundle_root",
            "device": "@device",
            "refine": False,
        },
        "postprocessing": {
            "_target_": "data_prep.bundle_inference.SaveRegistrationd",
            "keys": "pred",
            "output_dir": "@output_dir",
        },
        "evaluator": {
            "_target_": "data_prep.bundle_inference.RegistrationEvaluator",
            "device": "@device",
            "val_data_loader": "@dataloader",
            "network": "@network",
            "inferer": "@inferer",
            "postprocessing": "@postprocessing",
        },
        "run": ["$@checkpointloader(@evaluator)", "$@evaluator.run()"],
    }


def train_config(network_def: dict[str, Any]) -> dict[str, Any]:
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
            "trainer": {
                "_target_": "lightning_modules.bundle_training.BundleTrainer",
                "bundle_root": "@bundle_root",
                "dataset_dir": "@dataset_dir",
                "output_dir": "@output_dir",
                "device": "@device",
                "steps": "@steps",
                "pretrained": "@pretrained",
                "overrides": "@overrides",
            }
        },
        "run": ["$@train::trainer.run()"],
    }
