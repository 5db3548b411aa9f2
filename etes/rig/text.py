"""Users' text files, as their editors and spreadsheets save them."""

import codecs
from pathlib import Path

from etes.design.errors import BadInput

MEBIBYTE = 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> tuple[str, tuple[str, ...]]:
    """The text with "\\n" ending its lines, and a note if its encoding had to be assumed."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}") from error
    if len(data) > max_bytes:
        raise BadInput(f"{path}: is over the limit of {max_bytes // MEBIBYTE} MiB")
    notes: tuple[str, ...] = ()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise BadInput(f"{path}: is not valid {encoding}. Save it again as UTF-8") from error
        text = data.decode("cp1252", errors="replace")
        notes = (
            f"{path} is not UTF-8, so it was read as Windows-1252. Numbers are not affected; "
            "if a name or unit looks wrong, save the file as UTF-8.",
        )
    if "\0" in text:
        raise BadInput(f"{path}: is not a text file")
    # DOS ends a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a"), notes


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    for encoding, high_bytes in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if high_bytes.count(0) > len(data) / 4:
            return encoding
    return "utf-8"
