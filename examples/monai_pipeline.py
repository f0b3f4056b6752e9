"""Load a bundle, register a scan in a MONAI pipeline of your own, fine-tune the bundle, and export it.

python examples/monai_pipeline.py SCAN.nii.gz FOLDER_OF_SCANS -o OUT
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import monai.bundle
import torch
from monai import transforms

from clinmorph.zoo import find_bundle
from data_prep.network_io import AddAtlasd, FieldToMappingd
from data_prep.registration import AlignToAtlasd, FinishRegistrationd
from data_prep.slices import ConfidenceMaskd
from lightning_modules.export import export_checkpoint


def register(bundle: Path, scan: Path, output: Path) -> None:
    """The steps of a SparseVM bundle's `inference.json`, between MONAI's own reader and writer."""
    network = monai.bundle.load(bundle.name, bundle_dir=bundle.parent, device="cpu")
    assert isinstance(network, torch.nn.Module)
    spacing_mm = float(network.spacing_mm)  # type: ignore[arg-type]
    before = transforms.Compose(
        [
            transforms.LoadImaged("image", ensure_channel_first=True),
            transforms.ScaleIntensityd("image"),
            AlignToAtlasd("image"),
            ConfidenceMaskd("image", spacing_mm, affine_key="to_atlas"),
            AddAtlasd("image", spacing_mm),
            transforms.ConcatItemsd(["image", "atlas", "image_confidence", "atlas_confidence"], "image"),
        ]
    )
    after = transforms.Compose(
        [
            FieldToMappingd("pred", spacing_mm),
            FinishRegistrationd("mapping", str(bundle)),
            transforms.SaveImaged(
                "labels", output_dir=output, output_postfix="labels", separate_folder=False
            ),
        ]
    )
    item = before({"image": scan})
    with torch.no_grad():
        item["pred"] = network.eval()(item["image"].as_tensor()[None])[0]
    print("Quality:", after(item)["registration"].quality.status)


def fine_tune(bundle: Path, scans: Path, output: Path, steps: int) -> None:
    monai.bundle.run(
        config_file=str(bundle / "configs/train.json"),
        bundle_root=str(bundle),
        dataset_dir=str(scans),
        output_dir=str(output),
        steps=steps,
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="a NIfTI file to register")
    parser.add_argument("scans", type=Path, help="a folder or a table of raw scans to fine-tune on")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--bundle", default="sparsevm", help="a SparseVM bundle's name or folder")
    parser.add_argument("--steps", type=int, default=20)
    options = parser.parse_args(arguments)

    bundle = find_bundle(options.bundle)
    register(bundle, options.scan, options.output)
    fine_tune(bundle, options.scans, options.output / "tuned", options.steps)
    # The new folder holds the bundle alone, without the run's cached scans.
    print(
        "Exported",
        export_checkpoint(options.output / "tuned/training/last.ckpt", options.output / "exported"),
    )


if __name__ == "__main__":
    main()
