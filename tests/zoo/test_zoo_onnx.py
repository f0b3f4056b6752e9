"""A tissue bundle's ONNX file, against PyTorch's own result."""

import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import onnx
import pytest
import torch
from onnx import helper

from clinmorph import InputError
from clinmorph.networks.tissue import TissueNet
from clinmorph.networks.wmh import WmhNet
from clinmorph.zoo import Card, Model, catalogue, load_network, write_bundle
from clinmorph.zoo.archive import pack
from clinmorph.zoo.download import download_bundle
from clinmorph.zoo.onnx_files import refuse_outside_parts
from clinmorph.zoo.verification import verify_bundle
from tests.zoo_fixtures import write_tiny_bundle

SLICES = np.random.default_rng(0).random((3, 24, 48, 32), np.float32)


def write_tissue_bundle(folder, seed):
    torch.manual_seed(seed)
    network = TissueNet((4, 4, 4, 4), whole_scan=True).eval()
    write_bundle(folder, network, model="tissue", input_shape=(32, 16, 16), recipe={}, card=Card("Random."))
    return network


def run(model):
    found = np.zeros((*SLICES.shape[:-1], 17))
    model.classify_slices(len(SLICES), SLICES.__getitem__, found.__setitem__)
    return found


def expected(network):
    with torch.no_grad():
        scores = network(torch.from_numpy(SLICES).permute(0, 3, 1, 2)).permute(0, 2, 3, 1).numpy()
    odds = np.exp(scores)
    classes, lesion = odds[..., :16], odds[..., 16:]
    return 255 * np.concatenate([classes / classes.sum(-1, keepdims=True), lesion / (1 + lesion)], -1)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    root = tmp_path_factory.mktemp("onnx")
    return [(root / str(seed), write_tissue_bundle(root / str(seed), seed)) for seed in (0, 1)]


@pytest.fixture
def folder(written, tmp_path):
    return shutil.copytree(written[0][0], tmp_path / "mine")


def edit(folder, change):
    model = onnx.load(folder / catalogue.ONNX)
    change(model)
    (folder / catalogue.ONNX).write_bytes(model.SerializeToString())


@pytest.mark.parametrize("has_file", [True, False])
def test_both_runtimes_give_the_networks_probabilities(folder, written, has_file):
    if not has_file:
        (folder / catalogue.ONNX).unlink()
    model = Model.load(folder)
    assert model.sha256 == load_network(folder)[2]
    assert np.abs(run(model) - expected(written[0][1])).max() < 0.51
    assert ("network" in vars(model)) != has_file
    assert verify_bundle(folder) == []


def test_replaced_weights_win_over_the_stale_file(folder, written):
    shutil.copy(written[1][0] / catalogue.WEIGHTS, folder / catalogue.WEIGHTS)
    assert np.abs(run(Model.load(folder)) - expected(written[1][1])).max() < 0.51


def test_a_workflows_own_network_wins_over_the_file(folder, written):
    assert np.abs(run(Model.load(folder).with_network(written[1][1])) - expected(written[1][1])).max() < 0.51


def test_verify_finds_a_file_that_computes_something_else(folder, written):
    claimed = {entry.key: entry.value for entry in onnx.load(folder / catalogue.ONNX).metadata_props}
    shutil.copy(written[1][0] / catalogue.ONNX, folder / catalogue.ONNX)
    with pytest.raises(InputError, match=r"model\.onnx was made from other weights"):
        verify_bundle(folder)
    edit(folder, lambda model: helper.set_model_props(model, claimed))
    with pytest.raises(InputError, match="give different results"):
        verify_bundle(folder)


def outside(tensor):
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    return tensor


def hidden_in_a_branch(model):
    tensor = outside(onnx.numpy_helper.from_array(np.zeros(1)))
    branch = helper.make_graph([helper.make_node("Constant", [], ["x"], value=tensor)], "branch", [], [])
    model.graph.node.append(helper.make_node("If", ["c"], ["y"], then_branch=branch, else_branch=branch))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda model: outside(model.graph.initializer[0]), "data outside itself"),
        (hidden_in_a_branch, "data outside itself"),
        (lambda model: setattr(model.graph.node[0], "domain", "com.example"), "custom operator"),
        (lambda model: setattr(model.graph.node[0], "op_type", "MadeUp"), "custom operator"),
    ],
)
def test_a_file_that_reaches_outside_is_not_loaded(folder, change, cause):
    edit(folder, change)
    with pytest.raises(InputError, match=rf"model\.onnx .*{cause}"):
        run(Model.load(folder))


def test_a_damaged_file_is_named(folder):
    (folder / catalogue.ONNX).write_bytes((folder / catalogue.ONNX).read_bytes()[:500])
    with pytest.raises(InputError, match=r"model\.onnx is damaged"):
        run(Model.load(folder))


def test_the_file_is_exported_and_goes_with_its_weights(folder, run_cli, tmp_path):
    assert run_cli("bundle", "export", folder, "-o", tmp_path / "shared.zip")[0] == 0
    assert "shared/models/model.onnx" in zipfile.ZipFile(tmp_path / "shared.zip").namelist()
    write_tiny_bundle(folder)
    assert not (folder / catalogue.ONNX).exists()


def test_the_shipped_file_is_plain_and_runs_without_pytorch_or_telemetry():
    refuse_outside_parts((catalogue.find_bundle("tissue") / catalogue.ONNX).read_bytes(), "tissue")
    program = (
        "import os, sys, clinmorph.api, numpy\n"
        "model = clinmorph.zoo.Model.load('tissue')\n"
        "image = numpy.zeros((1, 16, 16, model.input_shape[0]), 'f')\n"
        "model.classify_slices(1, image.__getitem__, lambda *_: None)\n"
        "print('torch' in sys.modules, os.environ['ORT_DISABLE_TELEMETRY'])"
    )
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment).split() == [
        b"False",
        b"1",
    ]


def test_a_download_that_lacks_the_file_gets_one(tmp_path):
    folder = tmp_path / "spots"
    write_bundle(
        folder, WmhNet((4, 4, 4, 4)), model="wmh", input_shape=(9, 16, 16), recipe={}, card=Card(".")
    )
    (folder / catalogue.ONNX).unlink()
    pack(folder, tmp_path / "spots.zip", "spots")
    installed = download_bundle(str(tmp_path / "spots.zip"), into=tmp_path / "cache", max_mb=10).folder
    assert (installed / catalogue.ONNX).is_file() and verify_bundle(installed) == []
