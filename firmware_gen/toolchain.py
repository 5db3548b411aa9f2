"""Running compilers and programmers, and reading what they make."""

import shutil
import struct
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from etes.design.errors import BadInput, EtesError, LinkFault, writing

_SHOWN_LINES = 30
_BUILD_SECONDS = 900
_FLASH_SECONDS = 120
_LOADED = 1  # the type of an ELF segment that takes memory


@dataclass(frozen=True)
class Build:
    elf: Path
    image: Path  # what the board's programmer takes
    flash_bytes: int
    flash_capacity: int
    ram_bytes: int  # static; the stack comes on top
    ram_capacity: int


@dataclass(frozen=True)
class Memory:
    flash: bytes
    ram_bytes: int


def missing(option: str, tool: str, install: str) -> BadInput:
    return BadInput(f"{option}: needs {tool}, which is not on PATH. Install it with {install}")


def require(option: str, tool: str, package: str) -> str:
    if found := shutil.which(tool):
        return found
    raise missing(option, tool, f"`sudo apt install {package}`")


def compile_with(command: Sequence[str | Path], folder: Path) -> None:
    _run(command, folder, _BUILD_SECONDS, BadInput, f"--build: {folder} does not compile")


def program_with(command: Sequence[str | Path], folder: Path, port: str) -> None:
    failure = f"--flash: {port} was not flashed. Check the cable, and that no program has the port"
    _run(command, folder, _FLASH_SECONDS, LinkFault, failure)


def _run(
    command: Sequence[str | Path],
    folder: Path,
    seconds: float,
    error: type[EtesError],
    failure: str,
) -> None:
    tool = Path(command[0]).name
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=seconds,
        )
    except (OSError, subprocess.TimeoutExpired) as cause:
        raise error(f"{failure}. {tool} failed: {cause}") from cause
    if done.returncode:
        lines = done.stdout.decode(errors="replace").strip().splitlines()
        if not lines:
            code = done.returncode
            end = f"was ended by signal {-code}" if code < 0 else f"exited with {code}"
            raise error(f"{failure}. {tool} {end}, and printed nothing")
        raise error(f"{failure}. {tool} says:\n" + "\n".join(lines[-_SHOWN_LINES:]))


def keep(data: bytes, folder: Path, name: str) -> Path:
    """Put a product of the build in the project's build folder."""
    path = folder / "build" / name
    with writing(path):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)
    return path


def memory_of(elf: bytes, flash: range, ram: range) -> Memory:
    """The flash image and the static RAM of a 32-bit little-endian ELF file."""
    table, entry_size, entries = struct.unpack_from("<I10xHH", elf, 28)
    image, ram_bytes = bytearray(), 0
    for at in range(table, table + entries * entry_size, entry_size):
        kind, offset, runs_at, stored_at, stored, size = struct.unpack_from("<6I", elf, at)
        if kind == _LOADED and stored and stored_at in flash:
            start = stored_at - flash.start
            image += b"\xff" * (start - len(image))
            image[start : start + stored] = elf[offset : offset + stored]
        if kind == _LOADED and runs_at in ram:
            ram_bytes += size
    return Memory(bytes(image), ram_bytes)
