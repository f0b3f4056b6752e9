"""The one rule for output folders: replace or delete only what clinmorph wrote there, unchanged since.

An output lists its files, with their sizes and SHA-256, in `.clinmorph/KIND.json` in its folder. The list
holds nothing of the machine, so it stays true when the folder is copied or moved. A file joins the list
before it lands and leaves it after it has gone, so a kill at any point leaves none unaccounted for.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io.atomic import check_output_folder, refuse_overwriting, scratch_in, whole_file
from clinmorph.io.earlier_outputs import earlier_files, earlier_kinds

FORMAT_VERSION = 1
LISTS = ".clinmorph"
_MOST_NAMED = 10
_BY_DATE = "by date"  # stands for the fingerprint of an earlier release's file that is shown to be unchanged

# By name, the fingerprints that a file may have: two while it is being replaced.
_Listed = dict[str, list[str]]


@dataclass(frozen=True)
class Output:
    """The files that one kind of output has in a folder. Names are relative, with forward slashes.

    An output that is written at once::

        output = Output(folder, "atlas", overwrite)
        output.check_replacing(["image.nii.gz", "atlas.json"])  # before the work
        ...
        with output.replacing(marker="atlas.json") as partial:
            write_image(partial / "image.nii.gz", ...)

    One that grows during a long job::

        output = Output(folder, "training", overwrite)
        output.check(["checkpoints/last.ckpt"])
        ...
        with output.file("checkpoints/last.ckpt") as partial:
            torch.save(state, partial)

    Whatever replaces or deletes checks again, by content, and raises InputError before it touches a file.
    One process at a time may write an output.

    Attributes:
        kind: a name such as `result` or `bundle`. Kinds may share a folder, but never a file.
        overwrite: the user's leave to replace any file that is in the way, unless it is an input.
        inputs: what the command reads.
        spare: files that may go though they were changed, since the caller knows of another copy.
    """

    folder: Path
    kind: str
    overwrite: bool = False
    inputs: Sequence[str | os.PathLike[str]] = ()
    spare: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        """The files that were written, whatever has become of them since."""
        return list(self._read())

    def check(self, names: Iterable[str]) -> None:
        """Refuse, before the work starts, if writing these files would lose something."""
        self._refuse(names, self._read(), trust_dates=True)

    def check_replacing(self, names: Iterable[str] = ()) -> None:
        """As `check`, for `replacing` and `remove`, which also delete the earlier files."""
        listed = self._read()
        self._refuse([*names, *listed], listed, trust_dates=True)

    def changed(self) -> list[str]:
        """The files that were changed since they were written. Only those touched since are read."""
        listed = self._read()
        changed = [name for name in listed if self._is_foreign(name, listed, trust_dates=True)]
        if not changed:
            with suppress(OSError):  # so that a copied folder is read once, and not at every run
                os.utime(self._list)
        return changed

    @contextmanager
    def replacing(self, marker: str = "") -> Iterator[Path]:
        """Yield a scratch folder, whose files take the place of all earlier ones if the block succeeds.

        Until then the earlier ones stay whole. `marker`, the file that says "finished", goes first and
        arrives last. A new folder appears by one rename. Files that are in nobody's way stay.
        """
        check_output_folder(self.folder)
        existed = self.folder.is_dir()
        with scratch_in(self.folder if existed else self.folder.parent, self.folder) as partial:
            partial.mkdir()
            yield partial
            files = {p.relative_to(partial).as_posix(): p for p in sorted(partial.rglob("*")) if p.is_file()}
            if self.folder.is_dir():
                self._swap(files, [marker, *self.names] if marker in files else self.names, marker)
            else:
                Output(partial, self.kind)._write({name: [_fingerprint(files[name])] for name in files})
                partial.rename(self.folder)

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Yield a scratch path, which becomes the file `name` if the block succeeds. Other files stay."""
        path = self.folder / name
        with scratch_in(path.parent, path, f"-{path.name}") as partial:
            yield partial
            self._swap({name: partial}, [])

    def remove(self, names: Iterable[str] | None = None) -> None:
        """Delete these files, or all. A name that this output never wrote is left alone."""
        listed = self._read()
        if doomed := [name for name in (listed if names is None else names) if name in listed]:
            self._swap({}, doomed)

    def adopt(self, *names: str) -> None:
        """List files as they are now: those that a library has just written in place, after `check`."""
        self._write(self._read() | {name: [_fingerprint(self.folder / name)] for name in names})

    def _swap(self, new: dict[str, Path], doomed: list[str], marker: str = "") -> None:
        listed = self._read()
        self._refuse([*new, *doomed], listed, trust_dates=False)
        arriving = {name: [_fingerprint(path)] for name, path in new.items()}
        self._write(listed | {name: [*listed.get(name, ()), *arriving[name]] for name in new})
        listed = self._read()
        for name in doomed:
            if name == marker or name not in new:
                self._delete(name)
        for name in sorted(new, key=lambda name: name == marker):
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            new[name].replace(self.folder / name)
        self._write({name: listed[name] for name in listed if name not in doomed} | arriving)

    def _delete(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)
        with suppress(OSError):  # the folder holds more
            for parent in Path(name).parents[:-1]:
                (self.folder / parent).rmdir()

    def _refuse(self, names: Iterable[str], listed: _Listed, trust_dates: bool) -> None:
        paths = {name: self.folder / name for name in names}
        for folder in {self.folder, *(path.parent for path in paths.values())}:
            check_output_folder(folder)
        refuse_overwriting(self.inputs, paths.values())
        if folders := [path for path in paths.values() if path.is_dir()]:
            raise InputError(f"{folders[0]} is a folder, where the output has a file. Move or rename it.")
        guarded = [] if self.overwrite else [name for name in paths if name not in self.spare]
        if foreign := [name for name in guarded if self._is_foreign(name, listed, trust_dates)]:
            named = ", ".join(str(paths[name]) for name in foreign[:_MOST_NAMED])
            more = f" and {len(foreign) - _MOST_NAMED} more" if len(foreign) > _MOST_NAMED else ""
            it = "it" if len(foreign) == 1 else "them"
            raise InputError(
                f"{named}{more} would be lost: clinmorph cannot show that it wrote {it} for this output, "
                f"and that nobody has changed {it} since. "
                f"Move {it}, choose another output, or pass --overwrite."
            )

    def _is_foreign(self, name: str, listed: _Listed, trust_dates: bool) -> bool:
        path, known = self.folder / name, listed.get(name, [])
        try:
            status = path.lstat()
        except (FileNotFoundError, NotADirectoryError):
            return False
        if path.is_symlink() or not path.is_file():  # we write no links, so the user made it
            return True
        if _BY_DATE in known:
            return False
        if not any(one.startswith(f"{status.st_size}:") for one in known):
            return True
        # No program can set the change time back, but making a hard link sets it too.
        touched_ns = max(status.st_mtime_ns, status.st_ctime_ns if status.st_nlink == 1 else 0)
        if trust_dates and touched_ns < self._list.stat().st_mtime_ns:
            return False
        return _fingerprint(path) not in known

    @property
    def _list(self) -> Path:
        return self.folder / LISTS / f"{self.kind}.json"

    def _read(self) -> _Listed:
        try:
            content = json.loads(self._list.read_bytes())
            is_newer = content["format_version"] > FORMAT_VERSION
            listed = {name: list(map(str, known)) for name, known in content["files"].items()}
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            earlier = earlier_files(self.folder, self.kind)
            is_newer, listed = False, {name: [_BY_DATE] * is_ours for name, is_ours in earlier.items()}
        except (ValueError, KeyError, TypeError, AttributeError):  # a damaged list shows nothing
            return {}
        if is_newer:
            raise InputError(f"{self.folder} was written by a newer clinmorph. Choose another output.")
        return {
            name: known
            for name, known in listed.items()
            if Path(name).parts and not Path(name).anchor and ".." not in Path(name).parts
        }

    def _write(self, listed: _Listed) -> None:
        files = {
            name: [_fingerprint(self.folder / name) if one == _BY_DATE else one for one in known]
            for name, known in listed.items()
        }
        if not files:
            self._list.unlink(missing_ok=True)
            return
        with whole_file(self._list) as partial:
            partial.write_text(
                json.dumps({"format_version": FORMAT_VERSION, "files": files}, indent=1) + "\n"
            )


def kinds_in(folder: Path, group: str) -> list[str]:
    """The kinds `group/NAME` that have a list in the folder."""
    listed = (f"{group}/{path.stem}" for path in (folder / LISTS / group).glob("*.json"))
    kinds = {*listed, *earlier_kinds(folder, group)}
    return sorted(kind for kind in kinds if not kind.startswith(f"{group}/.partial-"))


def _fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return f"{path.stat().st_size}:{hashlib.file_digest(file, 'sha256').hexdigest()}"
