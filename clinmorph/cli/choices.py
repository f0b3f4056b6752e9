"""The options that say how to read an input, for every input of every command."""

from typing import Annotated

import typer

Series = Annotated[str | None, typer.Option(help="A DICOM series: its number or a part of its name.")]
Volume = Annotated[int | None, typer.Option(min=0, help="One of several volumes or echoes, from 0.")]
ItsSeries = Annotated[str | None, typer.Option(help="That input's DICOM series.")]
ItsVolume = Annotated[int | None, typer.Option(min=0, help="That input's volume, from 0.")]
Orientation = Annotated[
    str | None,
    typer.Option(
        metavar="LAS",
        help="Where the axes point, if a header does not say: R or L, A or P, S or I, in any order.",
    ),
]
Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite", help="Also replace files that clinmorph did not write, or that were changed."
    ),
]
