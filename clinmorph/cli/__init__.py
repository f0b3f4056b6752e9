"""The command line. Each command imports what it needs when it runs, so that start-up stays short."""

import atexit
import gc
import os
import sys

import typer

from clinmorph._version import __version__
from clinmorph.cli import (
    apply,
    atlas,
    bundle,
    data,
    demo,
    evaluate,
    finetune,
    follow,
    register,
    simulate,
    train,
)
from clinmorph.errors import InputError, RegistrationError
from clinmorph.runtime.input_warnings import handled_warnings, print_warning

app = typer.Typer(
    help="Register thick-slice clinical brain MRI to an atlas. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(register.register)
app.command()(follow.follow)
app.command()(apply.apply)
app.command()(demo.demo)
app.add_typer(atlas.app, name="atlas")
app.command()(simulate.simulate)
app.command(context_settings=train.PASS_THROUGH)(train.train)
app.command(context_settings=finetune.WITH_OVERRIDES)(finetune.finetune)
app.command()(evaluate.evaluate)
app.add_typer(bundle.app, name="bundle")
app.add_typer(data.app, name="data")


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        typer.echo(__version__)
        raise typer.Exit


def main() -> None:
    """Exit with 0 when done, 2 for bad input or usage, and 1 for any other failure."""
    # Imports make a million objects that live to the end; searching them for cycles costs most of a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if os.path.expanduser("~") == "~":  # a container's user with no account, for whom Path.home() raises
        os.environ["HOME"] = "/nonexistent"
    try:
        with handled_warnings(print_warning):
            app(prog_name="clinmorph")
    except (InputError, RegistrationError, OSError) as error:
        print(f"clinmorph: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print(
            "clinmorph: Out of memory. Allow the job more, or lower the image's resolution.", file=sys.stderr
        )
        sys.exit(1)
