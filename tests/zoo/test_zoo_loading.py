import hashlib
import subprocess
import sys

import pytest
import torch

from clinmorph import InputError
from clinmorph.zoo import (
    Card,
    bundle_method,
    catalogue,
    find_bundle,
    load_network,
    read_metadata,
    write_bundle,
)
from clinmorph.zoo.verification import verify_bundle
from tests.zoo_fixtures import edit_json, write_tiny_bundle


@pytest.fixture
def bundle(tmp_path):
    write_tiny_bundle(tmp_path / "tiny")
    return tmp_path / "tiny"


def test_loading_returns_the_written_weights_and_their_hash(tmp_path):
    written = write_tiny_bundle(tmp_path)
    network, metadata, sha256 = load_network(tmp_path)
    torch.testing.assert_close(network.state_dict(), written.state_dict(), rtol=0, atol=0)
    assert sha256 == hashlib.sha256((tmp_path / "models/model.pt").read_bytes()).hexdigest()
    assert metadata["clinmorph"]["method"] == "flowreg"
    assert not network.training


def test_the_network_is_cached_until_its_file_changes(bundle):
    first, _, first_hash = load_network(bundle)
    assert load_network(bundle)[0] is first
    written = write_tiny_bundle(bundle, seed=1)
    second, _, second_hash = load_network(bundle)
    assert second_hash != first_hash
    torch.testing.assert_close(second.state_dict(), written.state_dict())


def test_loading_leaves_the_random_stream_alone(bundle):
    state = torch.get_rng_state()
    load_network(bundle)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_metadata_needs_no_torch_and_loading_no_monai(bundle):
    code = (
        "import sys; from clinmorph import zoo; zoo.read_metadata(sys.argv[1]);"
        "assert 'torch' not in sys.modules; zoo.load_network(sys.argv[1]);"
        "assert not {'monai', 'lightning'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, bundle], check=True)


@pytest.mark.parametrize(
    "change",
    [
        {"_target_": "pathlib.Path"},
        {"_target_": "clinmorph.networks.flowreg.FlowRegA"},
        {"width": "$open('MARK', 'w')"},
        {"width": ["@other"]},
        {"width": {"_target_": "builtins.open", "file": "MARK", "mode": "w"}},
        {"_requires_": "x"},
        {"depth": 3},
        {"width": -1},
    ],
)
def test_only_our_class_with_plain_arguments_is_built(bundle, monkeypatch, change):
    monkeypatch.chdir(bundle)
    edit_json(bundle / "configs/inference.json", lambda config: config["network_def"].update(change))
    with pytest.raises(InputError, match=r"inference\.json"):
        load_network(bundle)
    assert not (bundle / "MARK").exists()


def test_expressions_elsewhere_in_a_config_are_not_evaluated(bundle, monkeypatch):
    monkeypatch.chdir(bundle)
    for config in ("inference", "train"):
        edit_json(bundle / f"configs/{config}.json", lambda c: c.update(initialize=["$open('MARK', 'w')"]))
    verify_bundle(bundle)
    assert not (bundle / "MARK").exists()


def test_a_pickle_that_would_run_code_is_refused(bundle):
    class Toucher:
        def __reduce__(self):
            return open, (str(bundle / "MARK"), "w")

    torch.save({"weight": Toucher()}, bundle / "models/model.pt")
    with pytest.raises(InputError, match="more than tensors"):
        load_network(bundle)
    assert not (bundle / "MARK").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda weights: {"state_dict": weights, "epoch": 1}, "not a flat state dict"),
        (lambda weights: {f"network.{key}": value for key, value in weights.items()}, "is missing"),
        (lambda weights: weights | {"extra": torch.zeros(1)}, "extra is not part"),
        (lambda weights: weights | {"coarsest_flow.convolution.bias": torch.zeros(3)}, r"\(3,\), not \(2,\)"),
        (
            lambda weights: weights | {"coarsest_flow.convolution.bias": torch.full([2], torch.nan)},
            "not finite",
        ),
    ],
)
def test_weights_that_do_not_fit_are_refused(bundle, change, message):
    path = bundle / "models/model.pt"
    torch.save(change(torch.load(path, weights_only=True)), path)
    with pytest.raises(InputError, match=message):
        load_network(bundle)


def test_a_newer_format_is_refused(bundle):
    edit_json(bundle / "configs/metadata.json", lambda meta: meta["clinmorph"].update(format_version=99))
    with pytest.raises(InputError, match="newer clinmorph"):
        load_network(bundle)


def test_a_bundle_for_another_method_is_refused(bundle):
    assert bundle_method(bundle) == "flowreg"
    with pytest.raises(InputError, match="for --method flowreg, not for --method sparsevm"):
        bundle_method(bundle, "sparsevm")
    with pytest.raises(InputError, match="a sparsevm model is needed"):
        load_network(bundle, model="sparsevm")


def test_a_stray_folder_does_not_replace_a_shipped_bundle(bundle, tmp_path, monkeypatch):
    write_tiny_bundle(tmp_path / "shipped" / "tiny")
    monkeypatch.setattr(catalogue, "SHIPPED_FOLDER", tmp_path / "shipped")
    monkeypatch.chdir(tmp_path)
    assert find_bundle("tiny") == tmp_path / "shipped" / "tiny"
    assert find_bundle("./tiny") == bundle
    with pytest.raises(InputError, match="Installed: tiny"):
        find_bundle("tinny")


def test_the_terms_of_the_data_travel_with_the_bundle(bundle):
    terms = (bundle / "docs/data_license.txt").read_text()
    assert "PART B. DOWNLOADING AGREEMENT" in terms
    assert "have been obtained under license from the Section of Biomedical Image Analysis" in terms
    assert "by-sa/3.0" in (bundle / "LICENSE").read_text()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "LICENSE").unlink(), "LICENSE is missing"),
        (lambda folder: (folder / "models/model.pt").write_bytes(b"x"), "the metadata states"),
        (lambda folder: (folder / "configs/metadata.json").write_text("{"), "not valid JSON"),
        (lambda folder: edit_json(folder / "configs/metadata.json", lambda m: m.pop("task")), "'task'"),
        (
            lambda folder: edit_json(folder / "configs/metadata.json", lambda m: m.update(version="9.0.0")),
            "changelog",
        ),
        (
            lambda folder: edit_json(folder / "configs/train.json", lambda c: c.pop("network_def")),
            "different",
        ),
    ],
)
def test_verify_names_the_damage(bundle, run_cli, damage, message):
    assert run_cli("bundle", "verify", bundle)[0] == 0
    damage(bundle)
    status, _, error = run_cli("bundle", "verify", bundle)
    assert status == 2
    assert message in error


def test_a_card_s_version_is_the_bundle_s_and_earlier_ones_stay_in_its_changelog(bundle, monkeypatch):
    def write(folder, card):
        write_bundle(folder, network, model="flowreg_o", input_shape=(2, 16, 16), recipe={}, card=card)
        metadata = read_metadata(folder)
        return metadata["version"], list(metadata["changelog"].items())

    network, first = load_network(bundle)[0], ("0.1.0", "A test bundle with random weights.")
    assert write(bundle, Card("Second.", version="0.9.0")) == ("0.9.0", [("0.9.0", "Second."), first])
    # A recipe that is run again elsewhere goes on from the shipped bundle of its name.
    monkeypatch.setattr(catalogue, "SHIPPED_FOLDER", bundle.parent)
    third = write(bundle.parent / "runs/tiny", Card("Third.", version="0.10.0"))
    assert third == ("0.10.0", [("0.10.0", "Third."), ("0.9.0", "Second."), first])
    with pytest.raises(InputError, match="three numbers"):
        Card("Fourth.", version="2")
