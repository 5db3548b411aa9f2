"""Writing a project into a folder that may hold the user's own edits."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from etes.design.errors import BadInput
from etes.hil.files import write_text

MANIFEST = ".etes-files.json"  # a digest of each file as it was last generated


@dataclass(frozen=True)
class Contents:
    """Text by path. `derived` files follow the design, and only make sense all together."""

    derived: Mapping[str, str]
    editable: Mapping[str, str]
    warnings: tuple[str, ...] = ()

    def __or__(self, other: "Contents") -> "Contents":
        return Contents(
            {**self.derived, **other.derived},
            {**self.editable, **other.editable},
            self.warnings + other.warnings,
        )


def write(contents: Contents, folder: Path) -> tuple[tuple[Path, ...], tuple[str, ...]]:
    """Return the project's files, and a warning for each edited one that was left as it is."""
    texts = {**contents.derived, **contents.editable}
    recorded = _read_manifest(folder / MANIFEST)
    wanted = {name: _digest(text.encode()) for name, text in texts.items()}
    found = {name: _digest_of(folder / name) for name in texts}
    edited = [name for name in texts if found[name] not in (None, recorded.get(name), wanted[name])]
    if clashes := [name for name in edited if name in contents.derived]:
        raise BadInput(
            f"{folder / clashes[0]}: was edited, or was not written by `etes firmware`, and it "
            "must match the design. Move it away or choose another folder; nothing was changed"
        )
    warnings = []
    for name, text in texts.items():
        path = folder / name
        if name not in edited:
            if found[name] != wanted[name]:
                write_text(path, text)
        elif wanted[name] == recorded.get(name):
            warnings.append(f"{path} has your edits, and is kept.")
        else:
            beside = _unused(path, wanted[name])
            write_text(beside, text)
            warnings.append(f"{path} has your edits, and is kept. The new one is {beside.name}.")
    write_text(folder / MANIFEST, json.dumps(recorded | wanted, indent=1, sort_keys=True) + "\n")
    return tuple(folder / name for name in texts), tuple(warnings)


def _unused(path: Path, digest: str) -> Path:
    """A name beside `path` that no build picks up, and that holds nothing else."""
    while True:
        path = path.with_name(path.name + ".new")
        if _digest_of(path) in (None, digest):
            return path


def _digest(data: bytes) -> str:
    # A checkout on Windows changes the line ends, which is no edit.
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _digest_of(path: Path) -> str | None:
    try:
        return _digest(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}") from error


def _read_manifest(path: Path) -> dict[str, str]:
    """With no usable manifest, every file that differs counts as the user's."""
    try:
        recorded = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return recorded if isinstance(recorded, dict) else {}
