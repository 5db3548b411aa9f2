"""Writing large or binary outputs so that nothing of the user's is lost."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mcap.writer import MCAP0_MAGIC

from etes.design.errors import BadInput
from etes.files import refuse_existing


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """The old file stays until the new one is complete, and a failure leaves nothing behind."""
    partial = path.parent / f".etes.{os.getpid()}.{id(path)}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    except OSError as error:
        raise BadInput(f"{path}: cannot be written: {error.strerror}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def check_target(path: Path, *, overwrite: bool) -> None:
    """`overwrite` allows any file to be replaced but a run log, which cannot be made again."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(MCAP0_MAGIC)) == MCAP0_MAGIC:
                    raise BadInput(f"{path}: is a run log, and is kept. Choose another name")
        elif path.exists():
            raise BadInput(f"{path}: is not an ordinary file. Choose another name")
    except OSError as error:
        raise BadInput(f"{path}: cannot be written: {error.strerror}") from error
    if not overwrite:
        refuse_existing(path)
