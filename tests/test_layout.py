"""Imports point down the layers, and released names stay where programs look for them."""

import ast
from importlib import import_module
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]

# Top to bottom. A part imports only itself and the lines below its own.
LAYERS = [
    "lightning_modules",
    "data_prep",
    "__main__",
    "cli",
    "cohort evaluation atlas_building",
    "__init__",
    "pipeline quality",
    "results",
    "methods",
    "solvers",
    "pictures zoo simulate losses",
    "networks",
    "atlas",
    "io",
    "geometry",
    "runtime",
    "errors _version",
]
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}

RELEASED = {
    "clinmorph": "InputError Registration RegistrationError __version__ register",
    "clinmorph.atlas": "Atlas load_atlas",
    "clinmorph.atlas.labels": "TISSUES",
    "clinmorph.errors": "InputError RegistrationError",
    "clinmorph.geometry": "Grid Mapping Scan resample resample_labels",
    "clinmorph.io": "read_image read_labels read_mask read_scan write_image",
    "clinmorph.losses": "lcc mse smoothness soft_dice sparse_lcc sparse_mse",
    "clinmorph.networks.flowreg": "FlowRegA FlowRegO",
    "clinmorph.networks.tissue": "TissueNet",
    "clinmorph.networks.voxelmorph": "VoxelMorph",
    "clinmorph.quality": "Quality",
    "clinmorph.simulate": "Simulation motion_blur random_pose simulate_scan",
    "clinmorph.zoo": "Card bundle_method find_bundle load_network read_metadata write_bundle",
    "data_prep.artefacts": "RandArtefactsd",
    "data_prep.bundle_inference": (
        "ReadScand RegistrationEvaluator RegistrationInferer SaveRegistrationd list_scans"
    ),
    "data_prep.cohort": "Cohort",
    "data_prep.patients": "RandAnatomyd RandContrastd RandSkullStripd",
    "data_prep.slices": "ConfidenceMaskd RandSparseSlicesd",
    "lightning_modules.base": "BundleModule",
    "lightning_modules.bundle_training": "BundleTrainer",
    "lightning_modules.data": "CohortDataModule",
    "lightning_modules.export": "export_checkpoint",
    "lightning_modules.finetune": "finetune",
    "lightning_modules.flowreg": "FlowRegAModule FlowRegOModule",
    "lightning_modules.flowreg_data": "AxialSlices RigidVolumes",
    "lightning_modules.tissue": "SliceDataModule TissueModule",
    "lightning_modules.train": "train",
    "lightning_modules.voxelmorph": "SparseVMModule VoxelMorphModule",
}


def part_of(module):
    package, *inner = module.split(".")
    if package != "clinmorph":
        return package
    return inner[0] if inner and inner[0] in DEPTH else "__init__"


def upward_imports(part, source):
    """The modules that `source` imports against the layers."""
    tree = ast.parse(source)
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    when_run = {id(inner) for function in functions for inner in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for module in modules:
            other = part_of(module)
            is_a_command = part == "cli" and id(node) in when_run
            if other in DEPTH and other != part and DEPTH[other] <= DEPTH[part] and not is_a_command:
                yield module


def test_imports_point_down():
    wrong = []
    for package in ("clinmorph", "data_prep", "lightning_modules"):
        for path in (CHECKOUT / package).rglob("*.py"):
            names = path.relative_to(CHECKOUT).with_suffix("").parts
            part = names[1] if package == "clinmorph" else package
            assert part in DEPTH, f"{path} has no place in the layers"
            wrong += [f"{path} imports {module}" for module in upward_imports(part, path.read_text())]
    assert not wrong


@pytest.mark.parametrize(
    ("part", "source"),
    [
        ("zoo", "def export():\n    from lightning_modules.export import export_checkpoint"),
        ("cli", "import lightning_modules.train"),
        ("atlas", "from clinmorph import solvers"),
        ("cohort", "from clinmorph.evaluation import outputs"),
    ],
)
def test_an_upward_import_is_seen(part, source):
    assert list(upward_imports(part, source))


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_stay_importable(module):
    assert [name for name in RELEASED[module].split() if not hasattr(import_module(module), name)] == []
