"""`clinmorph data`: the public data sets of the recipes and the benchmarks."""

from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.progress import shown_progress
from clinmorph.errors import InputError

app = typer.Typer(help="Fetch public data sets.", no_args_is_help=True, rich_markup_mode=None)
_SETS = "ixi, head-labels, ljubljana, ms-lesions, ms-changes, stroke/shapes, stroke, golghasht, oasis, retina"


@app.command()
def fetch(
    sets: Annotated[
        list[str] | None, typer.Argument(metavar="[SET]...", help=f"{_SETS}. Default: all.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: $CLINMORPH_DATA, or else ./data.")
    ] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="Show the sets and their terms, and stop.")
    ] = False,
    host: Annotated[str, typer.Option(help="A mirror with GitHub's paths.")] = "https://github.com",
) -> None:
    """Download the training and scoring sets with their terms, by commit and hash. Prints their folder.

    \b
    Example:
      clinmorph data fetch stroke -o data
    """
    from clinmorph.public_data import SETS, data_folder, notice
    from clinmorph.public_data.fetch import fetch_sets

    names, data = sets or list(SETS), output or data_folder()
    for name in names:
        if name not in SETS:
            raise InputError(f"{name} is not a public data set. There are {', '.join(SETS)}.")
    typer.echo("\n\n".join(map(notice, names)) + "\n", err=not only_list)
    if only_list:
        return
    with shown_progress() as progress:
        fetch_sets(names, data, host, progress)
    if data.resolve() != data_folder().resolve():
        typer.echo(
            "For recipes and benchmarks to find the sets, set CLINMORPH_DATA to this folder:", err=True
        )
    typer.echo(data.absolute())
