"""Turn a checkpoint or a bundle into a folder or a zip that can be published."""

import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from clinmorph._version import __version__
from clinmorph.errors import InputError
from clinmorph.io.atomic import refuse_overwriting
from clinmorph.io.ownership import Output
from clinmorph.zoo import catalogue
from clinmorph.zoo.archive import pack
from clinmorph.zoo.verification import verify_bundle
from clinmorph.zoo.weights import file_sha256
from clinmorph.zoo.writing import config_texts


def export_bundle(
    source: str, output: Path, export_checkpoint: Callable[[Path, Path], object], overwrite: bool = False
) -> str:
    """Write `output`, and return the SHA-256 to publish with it: the zip's, or else the weights'.

    `export_checkpoint` turns a source that is a checkpoint into a bundle folder.
    """
    is_zip = output.suffix.lower() == ".zip"
    name = catalogue.as_bundle_name(output.stem if is_zip else output.resolve().name)
    if is_zip and output.is_dir():
        raise InputError(f"{output} is a folder, but the output is a zip file. Choose another name.")
    destination = Output(output, "bundle", overwrite)
    if not is_zip:
        destination.check_replacing(catalogue.BUNDLE_FILES)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch) / name
        if Path(source).is_file():
            refuse_overwriting([source], [output])
            export_checkpoint(Path(source), folder)
        else:
            refuse_overwriting([catalogue.find_bundle(source)], [output])
            verify_bundle(source)
            _copy(catalogue.find_bundle(source), folder)
            _bring_up_to_date(folder)
        verify_bundle(folder)
        if is_zip:
            pack(folder, output, name)
            return file_sha256(output)
        with destination.replacing(catalogue.METADATA) as partial:
            _copy(folder, partial)
    return file_sha256(output / catalogue.WEIGHTS)


def _copy(bundle: Path, folder: Path) -> None:
    for file in catalogue.files_of(bundle):
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(bundle / file, folder / file)


def _bring_up_to_date(folder: Path) -> None:
    """MONAI reads the configs itself, so an earlier release's cannot be migrated as they are opened."""
    metadata = catalogue.read_metadata(folder)
    if metadata["clinmorph"]["format_version"] < catalogue.FORMAT_VERSION:
        metadata["clinmorph"]["format_version"] = catalogue.FORMAT_VERSION
        metadata["required_packages_version"] = {"clinmorph": __version__}
        network_def = catalogue.read_json(folder / catalogue.INFERENCE)["network_def"]
        for file, text in config_texts(network_def, metadata).items():
            (folder / file).write_text(text, encoding="utf-8")
