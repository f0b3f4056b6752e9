"""`clinmorph apply`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from clinmorph.errors import InputError
from clinmorph.runtime.preflight import is_table


class Space(StrEnum):
    atlas = "atlas"
    scan = "scan"


def apply(
    result: Annotated[Path, typer.Argument(metavar="OUT", help="One scan's result folder.")],
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="An image, or a CSV or TSV of x, y, z.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The NIfTI or CSV file to write.")],
    to: Annotated[Space, typer.Option(help="The space to move it into.")],
    labels: Annotated[bool, typer.Option("--labels", help="INPUT is a label map: never blend ids.")] = False,
    lps: Annotated[bool, typer.Option("--lps", help="Points are LPS, as in ITK, and not RAS.")] = False,
) -> None:
    """Move an image, a label map or points with a saved registration."""
    from clinmorph.io.atomic import check_output_folder, refuse_overwriting
    from clinmorph.io.formats import files_of
    from clinmorph.results import apply as results
    from clinmorph.results.folder import FILES

    if output.is_dir():
        raise InputError(f"{output} is a folder. Give the name of a file.")
    check_output_folder(output.parent)
    refuse_overwriting([*files_of(source), *(result / name for name in FILES)], [output])
    space: results.Space = "atlas" if to is Space.atlas else "scan"
    if is_table(source):
        results.move_points(result, source, output, space, lps)
    else:
        results.move_image(result, source, output, space, labels)
    typer.echo(f"Wrote {output}")
