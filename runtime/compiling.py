"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# A numpy record, which compiled code reads as a C struct: `s.theta_hat[i]`.
Record = Any

# Without numba's runtime (_nrt) nothing can allocate: code that tries does not compile.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}


def inlined(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where a folder is writable."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def entry(function: Function, *example: Any) -> Function:
    """Compile now for arguments like these, and return the machine code's own entry point.

    It skips numba's dispatch, which costs more than a tick, and with it the check of the
    arguments: arrays must be contiguous float64, and records of the example's type.
    """
    signature = tuple(numba.typeof(argument) for argument in example)
    return cast(Function, cast(Any, function).compile(signature))


def _sources_digest() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def record_type(fields: list[Any]) -> np.dtype[np.void]:
    """A record type that carries a digest of this package's sources, as the name of a field.

    numba's cache is keyed on the argument types and on the function's own file. It does not see
    a change in a file that the function calls into; through the digest it does.
    """
    return np.dtype([*fields, (f"sources_{_sources_digest()}", "u1")], align=True)


def new_record(dtype: np.dtype[np.void]) -> Record:
    return np.zeros(1, dtype).view(np.recarray)[0]
