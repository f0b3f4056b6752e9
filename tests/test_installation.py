import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]


@pytest.mark.slow
def test_a_wheel_finds_its_atlas_and_bundles(tmp_path):
    """Built from the source archive, which holds what an install from a git URL sees."""
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, CHECKOUT],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = (
        "from clinmorph import atlas, zoo; "
        "print(atlas.load_atlas().image_path); "
        "names = 'tissue wmh sparsevm voxelmorph flowreg_a flowreg_o'.split(); "
        "[print(zoo.find_bundle(name)) for name in names if zoo.load_network(name)]"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert len(found.splitlines()) == 7
    assert all(Path(line).is_relative_to(tmp_path / "site") for line in found.splitlines())
    assert (tmp_path / "site/clinmorph/results/templates/scan.html").is_file()
