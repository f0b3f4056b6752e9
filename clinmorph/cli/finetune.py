"""`clinmorph finetune`."""

from pathlib import Path
from typing import Annotated

import typer

WITH_OVERRIDES = {"allow_extra_args": True, "ignore_unknown_options": True}


def finetune(
    context: typer.Context,
    bundle: Annotated[str, typer.Argument(help="A folder, or a name that `clinmorph bundle list` shows.")],
    cohort: Annotated[Path, typer.Argument(help="A folder or a table of raw scans, with labels or without.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The new bundle's folder.")],
    atlas: Annotated[
        Path | None, typer.Option(help="Train to this atlas of `clinmorph atlas build`, and to no other.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="Training steps.")] = 300,
    devices: Annotated[
        int | None,
        typer.Option(min=1, help="GPUs, or CPU processes if there is no GPU. Default: a --config's, or 1."),
    ] = None,
    learning_rate: Annotated[
        float | None, typer.Option(help="The default is a tenth of the recipe's.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files in the way that clinmorph did not write.")
    ] = False,
) -> None:
    """Fine-tune a bundle on your own scans. Run it again to resume.

    Further options, such as --config wandb, are those of `clinmorph train`.

    \b
    Example:
      clinmorph finetune tissue scans/ -o my_tissue --steps 300
    """
    from lightning_modules.finetune import finetune as run

    run(
        bundle,
        cohort,
        output,
        atlas=atlas,
        steps=steps,
        devices=devices,
        learning_rate=learning_rate,
        overwrite=overwrite,
        overrides=context.args,
    )
