"""Writing users' files so that a failure loses nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from etes.design.errors import BadInput, writing

FilePath = str | os.PathLike[str]

# An MCAP file's first bytes, and the name that an export gives as its writer's just after them.
_MCAP_MAGIC = b"\x89MCAP0\r\n"
EXPORT_LIBRARY = "etes export"


def check_output(path: FilePath, *, overwrite: bool, replaces: str | None = None) -> None:
    """Refuse, before the work is done, a file that may not or cannot be written.

    `replaces` is an ending, such as ".toml": a file with another is kept, even with `overwrite`.
    A run log cannot be made again, so it gives way only to another log, which `replaces` ".mcap".
    """
    path = Path(path)
    with writing(path):
        if path.is_file():
            if _is_run_log(path):
                if replaces != ".mcap":
                    raise BadInput(f"{path}: is a run log, and is kept. Choose another name")
            elif replaces and path.suffix.lower() != replaces:
                kept = f"only a {replaces} file may be replaced"
                why = "is not a run log" if replaces == ".mcap" else kept
                raise BadInput(f"{path}: already exists, and {why}. Choose another name")
        elif path.exists():
            raise BadInput(f"{path}: already exists, and is not a file. Choose another name")
        if path.exists() and not overwrite:
            raise BadInput(f"{path}: already exists. Choose another name, or pass --force")
        # Only a trial tells: os.access does not know Windows' permissions. It is made once, where
        # tempfile before Python 3.13 would try two thousand million names.
        trial = _partial(next(filter(os.path.lexists, path.absolute().parents), path.parent))
        trial.open("xb").close()
        trial.unlink()


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """The old file stays until the new one is complete, and a failure leaves nothing behind."""
    partial = _partial(path.parent)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                yield file
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: FilePath, text: str) -> None:
    with whole_file(Path(path)) as file:
        file.write(text.encode())


def _partial(folder: Path) -> Path:
    return folder / f".etes.{os.urandom(8).hex()}.partial"


def _is_run_log(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(64)
    return head.startswith(_MCAP_MAGIC) and EXPORT_LIBRARY.encode() not in head
