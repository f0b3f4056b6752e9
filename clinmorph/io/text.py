"""A user's text file as text, in whichever encoding it was saved."""

import math
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from clinmorph.errors import InputError
from clinmorph.runtime.input_warnings import warn_user

MAX_TEXT_BYTES = 2**28

# What Windows and its spreadsheets save. Of two that fit equally well, the earlier is taken.
_ENCODINGS = [
    *("ascii", "utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be"),
    *("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp1256", "cp932", "gbk"),
]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text. One that is not Unicode gets a warning, as its letters can only be guessed."""
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a table." if path.is_dir() else f"{path} does not exist.")
    if (size := path.stat().st_size) > max_bytes:
        raise InputError(
            f"{path} has {size / 2**20:,.1f} MiB, and the limit is {max_bytes >> 20} MiB. Split it."
        )
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook. Save its sheet as CSV, and give that file.")
    # A table is no prose, so no reading is ruled out for looking untidy.
    best = min(from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf), key=_misfit, default=None)
    if best is None or "\0" in (text := str(best).rstrip("\0")):
        raise InputError(f"{path} is damaged, or is not a text table.")
    if (encoding := _encoding(best)).startswith(("cp", "gbk")):
        warn_user(
            f"{path} is not Unicode, and was read as {encoding}. If it reads wrongly, save it as UTF-8."
        )
    return text.translate(_INVISIBLE)


def _encoding(reading: CharsetMatch) -> str:
    return min(reading.could_be_from_charset, key=_ENCODINGS.index)


def _misfit(reading: CharsetMatch) -> tuple[bool, float, float, int]:
    """Other bytes are almost never valid UTF-8 by chance."""
    is_certain = reading.bom or (_encoding(reading) in ("ascii", "utf_8") and b"\0" not in reading.raw[:64])
    return not is_certain, round(reading.chaos, 2), -reading.coherence, _ENCODINGS.index(_encoding(reading))
