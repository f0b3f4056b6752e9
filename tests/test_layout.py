"""Imports point down the layers."""

import ast
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]

# Top to bottom. A part imports only itself and the lines below its own.
LAYERS = [
    "lightning_modules",
    "data_prep",
    "__main__",
    "cli",
    "public_data",
    "cohort evaluation atlas_building",
    "__init__",
    "api change",
    "pipeline",
    "results warm_up",
    "plan",
    "methods",
    "segmentation",
    "visit",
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
