"""No message advises a flag that its command lacks."""

import ast
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import typer

from clinmorph import cli
from clinmorph.geometry import Grid
from clinmorph.io import write_image
from tests.dicom_files import classic_slices, save

CHECKOUT = Path(__file__).resolve().parents[1]
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9_.-]*[a-z0-9](?![\w{-])")
# Whose user sees a module's messages; the first match counts. What every command shares may name no flag.
AUDIENCE = {
    "clinmorph/results/apply": "apply",
    "clinmorph/(api|plan|visit|results|methods|solvers|cohort|cli/(one_scan|many_scans))": "register",
    "clinmorph/(atlas/parcellations|io/ownership)": "register",
    "clinmorph/evaluation": "evaluate",
    "clinmorph/atlas_building": "atlas",
    "clinmorph/zoo/(card|catalogue|loading|model)": "register",
    "clinmorph/zoo": "bundle",
    "lightning_modules/finetune": "finetune",
    "lightning_modules|data_prep": "train",
}


def texts(path):
    """Its strings, apart from docstrings."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    constants = (node for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [node.value for node in constants if isinstance(node.value, str) and id(node) not in docstrings]


def flags_of(command):
    own = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
    return own.union(["--help"], *map(flags_of, getattr(command, "commands", {}).values()))


@pytest.fixture(scope="module")
def flags():
    found = {name: flags_of(command) for name, command in typer.main.get_command(cli.app).commands.items()}
    training = (text for path in (CHECKOUT / "lightning_modules").rglob("*.py") for text in texts(path))
    found["train"] |= {"--config", *filter(FLAG.fullmatch, training)}
    found["train"] |= {"--nodes", "--ntasks-per-node", "--nnodes", "--nproc-per-node"}  # of srun and torchrun
    found["atlas"].add("--no-deps")  # of pip
    found["finetune"] |= found["train"]
    return found


def test_every_flag_in_a_message_belongs_to_the_command_that_shows_it(flags):
    wrong, count = [], 0
    for package in ("clinmorph", "data_prep", "lightning_modules"):
        for path in (CHECKOUT / package).rglob("*.py"):
            name = path.relative_to(CHECKOUT).as_posix()
            audiences = (command for pattern, command in AUDIENCE.items() if re.match(pattern, name))
            usual = path.stem if path.parent.name == "cli" and path.stem in flags else next(audiences, None)
            for text in texts(path):
                spelled_out = [word for word in re.findall(r"clinmorph (\w+)", text) if word in flags]
                allowed = set().union(*(flags[command] for command in [usual, *spelled_out] if command))
                named = [] if FLAG.fullmatch(text.partition("/")[0]) else FLAG.findall(text)
                count += len(named)
                is_training = usual in ("train", "finetune")  # LightningCLI makes a flag of every setting
                wrong += [(name, f) for f in named if f not in allowed and not (is_training and "." in f)]
    assert count > 30 and not wrong


@pytest.mark.parametrize("several", ["volumes.nii", "study"])
@pytest.mark.parametrize(
    "words",
    [
        "register {} --to one.nii --method affine",
        "register one.nii --to {} --method affine",
        "register one.nii --to one.nii --labels {} --method affine",
        "register one.nii --to one.nii --lesions {} --method affine",
        "register one.nii --to one.nii --confidence {} --method affine",
        "register one.nii two.nii --to {} --method affine",
        "simulate {}",
        "simulate one.nii --labels {}",
    ],
)
def test_the_advice_on_choosing_works(words, several, run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = Grid.centred((20, 22, 18), 6.0)
    radius = np.linalg.norm(grid.points_mm() / (45, 55, 40), axis=-1)
    blob = (radius < 1).astype(np.int16) + (radius < 0.5)
    for name in ("one.nii", "two.nii"):
        write_image(name, blob, grid)
    nib.save(nib.Nifti1Image(np.stack([0 * blob, blob], -1), grid.affine), "volumes.nii")
    save(tmp_path / "study", classic_slices(0 * blob, grid, 2) + classic_slices(blob, grid, 1))
    command = [*words.format(several).split(), "-o", "out.nii"]
    status, _, error = run_cli(*command)
    assert status == 2
    status, _, error = run_cli(*command, FLAG.search(error)[0], 1)
    assert status != 2 and Path("out.nii").exists(), error
