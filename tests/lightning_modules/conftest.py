"""One cohort, cache and trained bundle for all the tests here."""

import json

import pytest

from lightning_modules.train import train
from tests.training_fixtures import TINY, write_cohort


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("Roe"))


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return f"--data.cache={tmp_path_factory.mktemp('cache')}"


@pytest.fixture(scope="session")
def data(cohort, cache):
    """Without the teacher, which takes seconds a scan."""
    cohorts = json.dumps([{"path": str(cohort), "copies": 1}])
    return [f"--data.cohorts={cohorts}", "--data.preparation=[]", cache]


@pytest.fixture(scope="session")
def recipe(data):
    steps = ["--trainer.max_steps=6", "--trainer.val_check_interval=6", "--trainer.log_every_n_steps=1"]
    return [*TINY, *data, *steps, "--checkpoint_steps=2", '--card={"summary": "Tiny."}']


@pytest.fixture(scope="session")
def bundle(recipe, tmp_path_factory):
    return train([*recipe, "-o", str(tmp_path_factory.mktemp("runs") / "tiny")])


@pytest.fixture(scope="session")
def same_scan(cohort):
    """Held out and trained on alike, so that a gain is certain, and the teacher runs once."""
    rows = [f"{split},Roe2.nii,{split}" for split in ("train", "val")]
    (cohort / "same.csv").write_text("\n".join(["id,image,split", *rows]))
    return cohort / "same.csv"


@pytest.fixture
def finetune(run_cli, bundle, same_scan, cache):
    def run(output, *arguments, start=bundle, scans=same_scan):
        quiet = "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false", "--data.replay_share=0"
        return run_cli("finetune", start, scans, "-o", output, cache, *quiet, *arguments)

    return run
