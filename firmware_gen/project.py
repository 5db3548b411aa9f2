"""From a design to the files of a target."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from etes.design.errors import BadInput
from etes.design.result import Design
from etes.design.storage import to_document
from etes.firmware_gen import arduino, core, stm32f4
from etes.firmware_gen.folder import Contents, write

DESIGN_FILE = "design.json"

TARGETS: dict[str, Callable[[Design], Contents]] = {
    "header": core.header_project,
    "core": core.core_project,
    "uno": arduino.uno_project,
    "arduino": arduino.plain_project,
    "stm32f4": stm32f4.project,
}


@dataclass(frozen=True)
class Project:
    target: str
    folder: Path
    files: tuple[Path, ...]
    warnings: tuple[str, ...]


def generate(design: Design, target: str, folder: str | os.PathLike[str]) -> Project:
    """Write the target's files and the design itself. The same design gives the same bytes."""
    if target not in TARGETS:
        raise BadInput(f"--target: {target!r} is not one of {', '.join(TARGETS)}")
    contents = TARGETS[target](design)
    saved = {DESIGN_FILE: json.dumps(to_document(design), indent=1) + "\n"}
    files, kept = write(contents | Contents(saved, {}), Path(folder))
    return Project(target, Path(folder), files, contents.warnings + kept)
