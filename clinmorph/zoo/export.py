"""Turn a checkpoint or a bundle into a folder or a zip that can be published."""

import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from clinmorph.errors import InputError
from clinmorph.io.atomic import refuse_overwriting, whole_folder
from clinmorph.zoo import catalogue
from clinmorph.zoo.archive import pack
from clinmorph.zoo.verification import verify_bundle
from clinmorph.zoo.weights import file_sha256


def export_bundle(source: str, output: Path, export_checkpoint: Callable[[Path, Path], object]) -> str:
    """Write `output`, and return the SHA-256 to publish with it: the zip's, or else the weights'.

    `export_checkpoint` turns a source that is a checkpoint into a bundle folder.
    """
    is_zip = output.suffix.lower() == ".zip"
    name = catalogue.as_bundle_name(output.stem if is_zip else output.resolve().name)
    if is_zip and output.is_dir():
        raise InputError(f"{output} is a folder, but the output is a zip file. Choose another name.")
    if (
        not is_zip
        and output.is_dir()
        and any(output.iterdir())
        and not (output / catalogue.METADATA).exists()
    ):
        raise InputError(f"{output} holds other files, and is not a bundle. Choose a new folder.")
    with TemporaryDirectory() as scratch:
        if Path(source).is_file():
            folder = Path(scratch) / name
            export_checkpoint(Path(source), folder)
            refuse_overwriting([source], [output])
        else:
            folder = catalogue.find_bundle(source)
            refuse_overwriting([folder], [output])
        verify_bundle(folder)
        if is_zip:
            pack(folder, output, name)
            return file_sha256(output)
        with whole_folder(output, marker=catalogue.METADATA, stale=catalogue.DERIVED_FILES) as partial:
            for file in catalogue.files_of(folder):
                (partial / file).parent.mkdir(exist_ok=True)
                shutil.copyfile(folder / file, partial / file)
    return file_sha256(output / catalogue.WEIGHTS)
