"""Write `training_4736690/` into the working folder. Run it with that commit, never a later one."""

import json
import shutil
from pathlib import Path

import yaml

from lightning_modules.finetune import finetune
from lightning_modules.train import train

V1 = Path(__file__).parent / "v1"
PAINTING = [
    {
        "_target_": "data_prep.patients.RandContrastd",
        "keys": "image",
        "flair": 0.5,
        "t2": 0.25,
        "lesions": 0.4,
    },
    {"_target_": "RandInfarctd", "keys": "image", "shapes": "../shared/data/stroke/shapes"},
]

shutil.copytree(V1 / "scans", "scans")
for kind in ("sparsevm", "flowreg_a"):
    recipe = yaml.safe_load((V1 / "bundles" / kind / "configs/recipe.yaml").read_text())
    recipe["data"]["init_args"].update(painting=PAINTING, preparation=[])
    Path(f"{kind}.yaml").write_text(yaml.safe_dump(recipe, sort_keys=False))
    train(["--config", json.dumps(recipe), "-o", kind, "--stop_step=2"])
    shutil.copy(f"{kind}/training/last.ckpt", f"{kind}.ckpt")
finetune(V1 / "bundles/sparsevm", "scans", "tuned", steps=2, overrides=["--trainer.val_check_interval=2"])
for name in ("last", "best"):
    shutil.copy(f"tuned/training/{name}.ckpt", f"tuned_{name}.ckpt")
