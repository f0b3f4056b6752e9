"""`clinmorph train`."""

import typer

# Every other argument goes to LightningCLI.
PASS_THROUGH = {"allow_extra_args": True, "ignore_unknown_options": True}


def train(context: typer.Context) -> None:
    """Train a bundle from a recipe. Run it again to resume.

    \b
      clinmorph train RECIPE [--cohort COHORT] -o OUT [SETTINGS]

    RECIPE is a config file; sparsevm, voxelmorph, flowreg_a or flowreg_o, each with a full-size NAME_paper
    too; tissue; or wmh_start and then wmh. They train on the public sets that `clinmorph data fetch` gets.

    \b
      -o OUT               The bundle's folder.
      --cohort COHORT      Train on your own folder or table of scans instead.
      --atlas DIR          Train to your own atlas, from `clinmorph atlas build`.
      --config CONFIG      Lay a file over the recipe, or demo, ddp or wandb.
      --devices N          GPUs, or CPU processes if there is no GPU.
      --weights BUNDLE     Start from a bundle's or a checkpoint's weights.
      --overwrite          Replace what is in the way.
      --print_config       List every setting, such as --trainer.max_steps.

    \b
    Example:
      clinmorph train sparsevm --cohort scans/ -o my_bundle
    """
    from clinmorph.errors import InputError

    if not context.args:
        raise InputError("Give a recipe: clinmorph train sparsevm -o OUT. --help lists the rest.")
    from lightning_modules.train import train as run

    run(context.args)
