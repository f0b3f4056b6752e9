"""What "Adding a method or a model" in docs/architecture.md tells a reader to do."""

import json
import shutil

import monai.bundle
import pytest
import torch
from torch import nn

import clinmorph
from clinmorph.zoo.models import MODELS, Kind
from clinmorph.zoo.verification import verify_bundle
from lightning_modules.base import BundleModule
from lightning_modules.finetune import finetune
from lightning_modules.train import train
from tests.stored import V1


class OneLayer(nn.Module):
    """From the scan and the atlas to a displacement, as VoxelMorph's network."""

    input_names, output_names = ("scan", "atlas"), ("right", "forwards", "upwards")

    def __init__(self, spacing_mm: float = 8.0):
        super().__init__()
        self.spacing_mm, self.layer = spacing_mm, nn.Conv3d(2, 3, 3, padding=1)

    def forward(self, image):
        return self.layer(image)


class OneLayerModule(BundleModule):
    kind = "one_layer"
    input_shape = (2, 20, 24, 20)

    def losses(self, batch):
        return {"size": self.network(torch.cat([batch["image"], batch["confidence"]], 1)).square().mean()}

    def measures(self, batch):
        return {"similarity": -float(self.losses(batch)["size"])}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:parsing config_file")
def test_a_new_model_trains_registers_runs_in_monai_and_is_fine_tuned(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(V1 / "scans", "scans")
    kind = Kind(
        method="voxelmorph",
        network=f"{__name__}.OneLayer",
        task="Deformable registration",
        inputs="The scan and the atlas",
        outputs="A displacement",
        replaces="voxelmorph",
    )
    monkeypatch.setitem(MODELS, "one_layer", kind)
    monkeypatch.setattr("lightning_modules.run.recipes._OUR_PACKAGES", ("lightning_modules.", __name__))
    recipe = {
        "model": {
            "class_path": f"{__name__}.OneLayerModule",
            "init_args": {"network": {"class_path": kind.network}},
        },
        "data": {"init_args": {"cohorts": [{"path": "scans", "copies": 1}], "spacing_mm": 8}},
        "trainer": {"max_steps": 2, "enable_progress_bar": False},
    }
    bundle = train(["--config", json.dumps(recipe), "--output=mine"])
    assert verify_bundle(bundle) == []

    result = clinmorph.register("scans/a.nii.gz", bundle=bundle)
    assert result.method == "voxelmorph" and not result.mapping.is_affine
    monai.bundle.run(config_file="mine/configs/inference.json", bundle_root="mine", device="cpu")
    stored = json.loads((tmp_path / "out/a/result.json").read_text())
    assert stored["weights_sha256"] == result.weight_hashes
    assert stored["quality"]["fit"] == pytest.approx(result.quality.fit, abs=1e-4)
    assert verify_bundle(finetune(bundle, "scans", "tuned", steps=1)) == []
