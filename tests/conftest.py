import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from scipy.spatial.transform import Rotation

from clinmorph import cli
from clinmorph.geometry import Grid

os.environ["WANDB_MODE"] = "offline"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the real data in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def few_scans(shared_data, tmp_path_factory):
    """`../shared/data`, with its two training cohorts cut down to three scans each."""
    data = tmp_path_factory.mktemp("shared") / "data"
    for name in ("ixi", "ljubljana"):
        (data / name).mkdir(parents=True)
    for name in ("golghasht", "dicom", "oasis"):
        (data / name).symlink_to(shared_data / name)
    header, *rows = (shared_data / "ixi/cohort.csv").read_text().splitlines()
    rows = [*rows[:2], next(row for row in rows if row.endswith(",val"))]
    (data / "ixi/cohort.csv").write_text("\n".join([header, *rows]))
    files = [f"ixi/{file}" for row in rows for file in row.split(",")[1:3]]
    files += [f"ljubljana/patient{name}_FLAIR.nii.gz" for name in ("01_study1", "01_study2", "04_study1")]
    for file in files:
        (data / file).symlink_to(shared_data / file)
    return data


@pytest.fixture
def oblique_grid():
    """Rotated, anisotropic, left-handed and far from the origin."""
    directions = Rotation.from_euler("xyz", [17, -25, 40], degrees=True).as_matrix() * [-1, 1, 1]
    return Grid.centred((22, 26, 9), (1.5, 1.2, 5.0), (400, -120, 60), directions)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def run_cli(monkeypatch, capsys):
    """Run the command line in this process, and return (exit status, stdout, stderr)."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["clinmorph", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def no_automatic_collection():
    """As good as the command line's setting, under which reference cycles live for hundreds of scans."""
    gc.disable()
    yield
    gc.enable()
