"""`clinmorph bundle`: list, download, export and verify bundles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import Overwrite

app = typer.Typer(
    help="List, download, export and verify MONAI bundles.", no_args_is_help=True, rich_markup_mode=None
)


@app.command("list")
def list_bundles() -> None:
    """List the bundles that ship and those downloaded.

    \b
    Example:
      clinmorph bundle list
    """
    from clinmorph.errors import InputError
    from clinmorph.zoo.catalogue import WEIGHTS, installed_bundles, read_metadata

    rows = [("name", "method", "version", "MB", "folder")]
    for name, folder in installed_bundles().items():
        try:
            metadata, size_mb = read_metadata(folder), (folder / WEIGHTS).stat().st_size / 1e6
        except (InputError, OSError) as error:
            typer.echo(f"{name} is not usable: {error}", err=True)
            continue
        method, version = metadata["clinmorph"]["method"], str(metadata.get("version"))
        rows.append((name, method, version, f"{size_mb:.1f}", str(folder)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@app.command()
def download(
    source: Annotated[
        str, typer.Argument(help="A zip's URL or path, or a Hugging Face repository: owner/name[@revision].")
    ],
    sha256: Annotated[
        str | None,
        typer.Option(help="The published SHA-256 of the zip, or of a repository's models/model.pt."),
    ] = None,
    name: Annotated[str | None, typer.Option(help="Install under this name instead of its own.")] = None,
    into: Annotated[
        Path | None, typer.Option("--output", "-o", help="Install below this folder instead of the cache.")
    ] = None,
    max_mb: Annotated[float, typer.Option(help="Refuse a bundle that is, or unpacks to, more.")] = 500,
    force: Annotated[
        bool, typer.Option("--force", help="Fetch again, and replace an earlier download.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Download a bundle, check it, and install it for `register --bundle NAME`. Prints its folder.

    \b
    Example:
      clinmorph bundle download my_tissue.zip --name my_tissue
    """
    from clinmorph.zoo.download import download_bundle

    with _progress_bars() as progress:
        installed = download_bundle(
            source,
            sha256,
            name=name,
            into=into,
            max_mb=max_mb,
            force=force,
            overwrite=overwrite,
            progress=progress,
        )
    typer.echo("Already installed." if installed.was_cached else "Installed.", err=True)
    if sha256 is None:
        typer.echo(f"No --sha256 was given. Compare the publisher's with {installed.sha256}.", err=True)
    typer.echo(installed.folder)


@app.command()
def export(
    source: Annotated[
        str, typer.Argument(help="A training checkpoint (.ckpt), or a bundle's name or folder.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="A folder, or NAME.zip.")],
    overwrite: Overwrite = False,
) -> None:
    """Turn a checkpoint into a bundle folder, or a checkpoint or a bundle into a zip to publish.

    The MONAI configs of an earlier release's bundle are brought up to date.

    \b
    Example:
      clinmorph bundle export my_tissue -o my_tissue.zip
    """
    from clinmorph.zoo.export import export_bundle

    def export_checkpoint(checkpoint: Path, folder: Path) -> None:
        from lightning_modules import export  # a bundle needs no Lightning

        export.export_checkpoint(checkpoint, folder)

    sha256 = export_bundle(source, output, export_checkpoint, overwrite)
    typer.echo(f"{sha256}  {output}" if output.is_file() else output)


@app.command()
def verify(
    bundles: Annotated[
        list[str] | None, typer.Argument(help="Names or folders. The default is every installed bundle.")
    ] = None,
) -> None:
    """Check files, metadata, the weights' hash and the network, without running code from the bundle.

    \b
    Example:
      clinmorph bundle verify tissue
    """
    from clinmorph.zoo.catalogue import find_bundle, installed_bundles, read_metadata
    from clinmorph.zoo.verification import verify_bundle

    folders = {bundle: find_bundle(bundle) for bundle in bundles} if bundles else installed_bundles()
    for name, folder in folders.items():
        for note in verify_bundle(folder):
            typer.echo(f"{name}: {note}", err=True)
        typer.echo(f"{name}: ok, weights {read_metadata(folder)['clinmorph']['weights_sha256']}")


@contextmanager
def _progress_bars() -> Iterator[Callable[[str, int, int | None], None]]:
    from rich import progress as bars
    from rich.console import Console

    name_column = bars.TextColumn("{task.description}", markup=False)
    columns = name_column, bars.BarColumn(), bars.DownloadColumn(), bars.TransferSpeedColumn()
    display = bars.Progress(*columns, console=Console(stderr=True))
    tasks: dict[str, bars.TaskID] = {}

    def show(name: str, received: int, total: int | None) -> None:
        if name not in tasks:
            display.start()
            tasks[name] = display.add_task(name, total=total)
        display.update(tasks[name], completed=received)

    try:
        yield show
    finally:
        if tasks:
            display.stop()
