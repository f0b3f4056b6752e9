"""Write the files of `v1/` into the working folder. Run it with commit e8b6c57, never with a later one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
import yaml

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, resample
from clinmorph.io import write_image
from clinmorph.zoo import load_network
from lightning_modules.train import train

CONFIGS = Path(clinmorph.__file__).parents[1] / "configs"
U_NET = {"spacing_mm": 8.0, "encoder": [4, 4], "decoder": [4], "head": [4], "convolutions": 1}
BOX = {"shape": [22, 26, 22], "voxel_mm": [8.0, 8.0, 8.0]}
# What makes each shipped recipe tiny: arguments of the network, the module and the data.
TINY = {
    "sparsevm": (U_NET, {"dice_points": 500}, {"spacing_mm": 8.0}),
    "voxelmorph": (U_NET, {"dice_points": 500}, {"spacing_mm": 8.0}),
    "flowreg_a": ({"shape": BOX["shape"], "width": 0.01}, {"voxel_mm": BOX["voxel_mm"]}, BOX),
    "flowreg_o": ({"width": 0.004}, {"spacing_mm": 8.0}, {"spacing_mm": 8.0}),
    "tissue": ({"widths": [4, 4, 4, 4]}, {}, {}),
}


def write_scans():
    atlas, rng = load_atlas(), np.random.default_rng(0)
    grid = Grid.centred((40, 46, 26), (5, 5, 7), (0, -18, 8))
    coarse = grid.with_spacing(40.0)
    Path("scans").mkdir()
    for name in ("a", "b"):
        bend = Mapping.from_displacement(coarse, rng.normal(scale=2, size=(*coarse.shape, 3)))
        head = resample(atlas.image.data, atlas.grid, grid, bend)
        write_image(f"scans/{name}.nii.gz", np.rint(63 * head / head.max()).astype(np.uint8), grid)


def write_result():
    """Three blobs, and the same three moved by (3, -2, 1) mm."""
    grid = Grid.centred((18, 18, 18), 2.0, (0, 0, 0))
    points = np.moveaxis(np.indices(grid.shape), 0, -1) * 2.0 - 17
    centres = np.array([[-6, -5, -3], [6, -3, 4], [-1, 6, -1]])
    Path("pair").mkdir()
    for name, shift in (("target", (0, 0, 0)), ("scan", (3, -2, 1))):
        blobs = np.exp(-np.square(points[..., None, :] - centres - shift).sum(-1) / 24)
        write_image(f"pair/{name}.nii.gz", np.rint(blobs @ [120, 180, 240]).astype(np.uint8), grid)
        labels = (blobs.argmax(-1) + 1) * (blobs.max(-1) > 0.3)
        write_image(f"pair/{name}_labels.nii.gz", labels.astype(np.uint8), grid)
    command = "register pair/scan.nii.gz --to pair/target.nii.gz --labels pair/target_labels.nii.gz -o result"
    subprocess.run([sys.executable, "-m", "clinmorph", *command.split(), "--method=affine"], check=True)
    manifest = Path("result/result.json")
    manifest.write_text(manifest.read_text().replace(str(Path.cwd()), "FOLDER"))
    Path("result/report.html").unlink()


def write_bundle(kind, network, module, data):
    config = yaml.safe_load((CONFIGS / f"{kind}.yaml").read_text())
    config["model"]["init_args"]["network"]["init_args"].update(network)
    config["model"]["init_args"].update(module)
    config["data"]["init_args"].update(data, cohorts=[{"path": "scans", "copies": 1}], cache="cache")
    config["trainer"].update(max_steps=4, val_check_interval=4, precision="32-true")
    config.update(output=f"bundles/{kind}", card={"summary": "A tiny network, for tests."})
    train(["--config", json.dumps(config), "--stop_step=2"])
    if kind == "sparsevm":
        Path("recipe.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        shutil.copy(f"bundles/{kind}/training/last.ckpt", "last.ckpt")
    shutil.rmtree(f"bundles/{kind}/training")


def some_outputs(kind):
    network, metadata, _ = load_network(f"./bundles/{kind}")
    stated = metadata["network_data_format"]["inputs"]["image"]
    shape = 1, stated["num_channels"], *stated["spatial_shape"]
    with torch.no_grad():
        output = network((torch.arange(np.prod(shape)) % 17 / 17).view(shape)).flatten()
    return output[:: len(output) // 12][:12].tolist()


if __name__ == "__main__":
    write_scans()
    write_result()
    for kind, changes in TINY.items():
        write_bundle(kind, *changes)
    shutil.rmtree("cache")
    Path("outputs.json").write_text(json.dumps({kind: some_outputs(kind) for kind in TINY}, indent=1) + "\n")
