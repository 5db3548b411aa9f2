"""Writing users' files so that a failure loses nothing."""

import os
from pathlib import Path

from etes.design.errors import BadInput

FilePath = str | os.PathLike[str]


def refuse_existing(path: FilePath) -> None:
    if Path(path).exists():
        raise BadInput(f"{path}: already exists. Choose another name, or pass --force")


def write_text(path: FilePath, text: str) -> None:
    """Write whole or not at all: the old file stays until the new one is complete."""
    path = Path(path)
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(text, encoding="utf-8", newline="\n")
        partial.replace(path)
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise BadInput(f"{path}: cannot be written: {error.strerror}") from error
