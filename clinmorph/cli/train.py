"""`clinmorph train`."""

import typer

# Every argument, --help too, goes to LightningCLI.
PASS_THROUGH = {"allow_extra_args": True, "ignore_unknown_options": True, "help_option_names": []}


def train(context: typer.Context) -> None:
    """Train a bundle: --config FILE, then any LightningCLI overrides."""
    from clinmorph.errors import InputError

    if not context.args:
        raise InputError(
            "Give a recipe: clinmorph train --config configs/sparsevm.yaml. --help lists the rest."
        )
    from lightning_modules.train import train as run

    run(context.args)
