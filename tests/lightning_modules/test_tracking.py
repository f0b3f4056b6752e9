"""What reaches Weights & Biases, and when it is kept offline."""

import json
import os
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import create_autospec

import pytest

from lightning_modules.train import Run


@pytest.mark.parametrize(
    ("mode", "is_logged_in", "forced"),
    [("online", True, None), ("online", False, "offline"), ("disabled", False, None)],
)
def test_only_a_run_with_no_login_is_kept_offline(recipe, tmp_path, monkeypatch, mode, is_logged_in, forced):
    """W&B itself says whether there is a login. Here it is a stand-in, so that no server is called."""
    import wandb

    asked = []
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(wandb, "setup", lambda: SimpleNamespace(settings=SimpleNamespace(mode=mode)))
    login = create_autospec(wandb.login, side_effect=lambda **options: asked.append(options) or is_logged_in)
    monkeypatch.setattr(wandb, "login", login)
    logger = Run([*recipe, "--config=wandb", "-o", str(tmp_path)]).trainer.loggers[1]
    assert logger._wandb_init.get("mode") == forced
    assert asked == [{"prompt": False, "verify": False}] * (mode == "online")


def wandb_records(folder):
    from wandb.proto.wandb_internal_pb2 import Record

    # A 7-byte header, then checksummed pieces that never cross a 32 KiB block.
    (path,) = folder.glob("training/wandb/offline-run-*/*.wandb")
    content, place, records, pieces = path.read_bytes(), 7, [], b""
    while place + 7 <= len(content):
        length, kind = int.from_bytes(content[place + 4 : place + 6], "little"), content[place + 6]
        pieces += content[place + 7 : place + 7 + length]
        place += 7 + length
        place += -place % 32768 if -place % 32768 < 7 else 0
        if kind in (1, 4):
            records.append(Record.FromString(pieces))
            pieces = b""
    return records, path.parent


@pytest.mark.slow
@pytest.mark.parametrize("pictures", [False, True])
def test_an_offline_wandb_run_reads_back(run_cli, recipe, tmp_path, monkeypatch, pictures):
    import wandb

    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / name))
    # As after an earlier run in the same program, where W&B has read its settings already.
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.delenv("WANDB_X_DISABLE_META", raising=False)
    wandb.init(mode="offline", dir=tmp_path).finish()
    arguments = ["--config=wandb", *["--upload_pictures=true"] * pictures]
    try:
        status = run_cli("train", *recipe, *arguments, "-o", tmp_path / "run")[0]
    finally:
        wandb.teardown()
    assert status == 0
    records, folder = wandb_records(tmp_path / "run")

    logged = {item.key or item.nested_key[0] for record in records for item in record.history.item}
    assert {"train/similarity", "train/smoothness", "val/dice", "val/folded_percent"} <= logged
    config = {item.key: item.value_json for record in records for item in record.config.update}
    assert json.loads(config["model"])["init_args"]["window_mm"] == 15
    files = {entry.path for record in records for entry in record.artifact.manifest.contents}
    assert "models/model.pt" in files and not any(name.startswith("training") for name in files)
    assert ("val/overlay_0" in logged) == bool(list(folder.rglob("*.png"))) == pictures
    entries = [entry for record in records for entry in record.artifact.manifest.contents]
    sent = [
        *(Path(entry.local_path).read_bytes() for entry in entries),
        *(one.SerializeToString() for one in records),
    ]
    kept = [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
    assert not any(b"Roe0" in content for content in (*sent, *kept))
