"""Each command's help has an example that parses, and lists the values of its choices."""

import re
import shlex

import pytest
import typer

from clinmorph import cli
from clinmorph.atlas.parcellations import SHIPPED
from clinmorph.atlas.spaces import SPACES
from clinmorph.methods.table import METHODS
from clinmorph.public_data import SETS

PRESETS = [preset for method in METHODS.values() for preset in method.presets]
CHOICES = {"register": [*METHODS, *PRESETS, *SPACES, *SHIPPED], "apply": SPACES, "data fetch": SETS}


def commands(group, prefix=""):
    for name, command in group.commands.items():
        is_group = hasattr(command, "commands")
        yield from commands(command, f"{name} ") if is_group else [(prefix + name, command)]


COMMANDS = dict(commands(typer.main.get_command(cli.app)))


@pytest.mark.parametrize("name", COMMANDS)
def test_help(name, run_cli):
    text = run_cli(*name.split(), "--help")[1]
    examples = re.findall(rf"^ +clinmorph {name}\b(.*)", text.partition("Example")[2], re.M)
    assert examples
    for example in examples:
        COMMANDS[name].make_context(name, shlex.split(example))
    unwrapped = re.sub(r"-\n +", "-", text)
    assert [value for value in CHOICES.get(name, ()) if value not in unwrapped] == []
