"""Rig keys and their values as a command line gives them: KEY=VALUES."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from etes.design.errors import BadInput

MAX_CASES = 1_000_000

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}:\s*(\d{{1,9}})\s*(:\s*log\s*)?")


def parse_grid(flag: str, settings: Iterable[str]) -> dict[str, list[Any]]:
    """Values are TOML's, or bare words, with commas between; or FIRST:LAST:COUNT[:log]."""
    grid: dict[str, list[Any]] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not text:
            raise BadInput(f"{flag}: should look like design.decay_rate=0.5, not {setting!r}")
        if (key := key.lower()) in grid:
            raise BadInput(f"{flag}: {key} is given twice")
        grid[key] = _values(f"{flag} {key}", text)
    return grid


def parse_changes(flag: str, settings: Iterable[str]) -> dict[str, Any]:
    """One value for each key."""
    grid = parse_grid(flag, settings)
    for key, values in grid.items():
        if len(values) != 1:
            raise BadInput(f"{flag} {key}: takes one value. A list goes in [brackets]")
    return {key: values[0] for key, values in grid.items()}


def _values(name: str, text: str) -> list[Any]:
    if span := _RANGE.fullmatch(text):
        return _spaced(name, float(span[1]), float(span[2]), int(span[3]), log=bool(span[4]))
    if re.fullmatch(rf"{_NUMBER}:.*", text):
        raise BadInput(f"{name}: a range is FIRST:LAST:COUNT or FIRST:LAST:COUNT:log, not {text!r}")
    if not re.search(r"""[\[\]{}"']""", text):
        return [_word(word.strip()) for word in text.split(",") if word.strip()]
    try:
        values: list[Any] = tomllib.loads(f"values = [{text}]")["values"]
    except (ValueError, RecursionError):
        raise BadInput(
            f"{name}: cannot read {text!r}. Close each bracket and quote, and write numbers as "
            "in the rig file"
        ) from None
    return values


def _word(word: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return word


def _spaced(name: str, first: float, last: float, count: int, *, log: bool) -> list[float]:
    if not 2 <= count <= MAX_CASES or not np.isfinite(last - first):
        raise BadInput(f"{name}: a range has finite ends, and 2 to {MAX_CASES:,} values")
    if log and not first * last > 0:
        raise BadInput(f"{name}: a log range cannot reach or cross zero")
    # Rounded so that 0.3 is not 0.30000000000000004.
    return [float(f"{x:.12g}") for x in (np.geomspace if log else np.linspace)(first, last, count)]
