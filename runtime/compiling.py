"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

from etes.runtime.cache_folder import avoid_forbidden_cache

avoid_forbidden_cache()

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

# A numpy record, which compiled code reads as a C struct: `s.theta_hat[i]`.
Record = Any

# Without numba's runtime (_nrt) nothing can allocate: code that tries does not compile.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # quicker to compile
_FLOAT_OR_NONE = numba.optional(numba.float64)
_APART: dict[str, Callable[[Record], bool]] = {}


def inlined(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def apart(function: Callable[[Record], bool]) -> Callable[[Record], bool]:
    """Compile a large function once, and have compiled code call it through its address.

    numba optimises a callee again inside each of its callers, and inside theirs, which for these
    takes most of a minute. The record needs the field `address_field(name)`, which `entry` fills.
    """
    field = address_field(function.__name__)
    _APART[field] = function

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(8), [arguments[0].type]).as_pointer()
        offset = signature.args[0].offset(field)
        address = builder.load(cgutils.get_record_member(builder, arguments[0], offset, kind))
        return builder.trunc(builder.call(address, arguments), ir.IntType(1))

    return cast(Callable[[Record], bool], intrinsic(lambda _, s: (numba.boolean(s), call)))


def address_field(name: str) -> str:
    return f"address_of_{name}"


@cache
def _machine_code(field: str, dtype: np.dtype[np.void]) -> Any:
    signature = numba.uint8(_numba_type(dtype))
    try:
        return numba.cfunc(signature, cache=True, **_OPTIONS)(_APART[field])
    except RuntimeError:
        return numba.cfunc(signature, **_OPTIONS)(_APART[field])


def optional(field: str, otherwise: Any) -> Callable[[Function], Function]:
    """Like `inlined`, for a record with this field. Any other has `otherwise`: a result,
    or a function to call in its place.

    So a controller pays no time, to compile or to run, for the parts that it does not use.
    """

    stand_in = otherwise if callable(otherwise) else lambda s, *rest: otherwise

    def decorate(function: Function) -> Function:
        def choose(s: Any, *rest: Any) -> Callable[..., Any]:
            return function if field in s.fields else stand_in

        overload(function, jit_options={"forceinline": True, **_INTERNAL}, strict=False)(choose)
        return function

    return decorate


def compiled(function: Function) -> Function:
    """Compile a function that Python may call, and cache it on disk where a folder is writable.

    Compiled callers must inline it. numba names machine code by counters that each process starts
    afresh, so a call by name from one cached kernel could reach the code for another record.
    """
    try:
        return cast(Function, numba.njit(cache=True, forceinline=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def entry(function: Callable[..., Result], *example: Any) -> Callable[..., Result]:
    """Compile now for arguments like these, and bind the records, which come first.

    The result goes straight to the machine code. That skips numba's dispatch, which costs more
    than a tick, and with it the check of the arguments: arrays must be contiguous float64.
    An example of None stands for a float that may be None.
    """
    records = [argument for argument in example if isinstance(argument, np.void)]
    for record in records:
        for field in _APART.keys() & set(record.dtype.names or ()):
            record[field] = _machine_code(field, record.dtype).address
    types = [_numba_type(record.dtype) for record in records]
    types += [
        _FLOAT_OR_NONE if argument is None else numba.typeof(argument)
        for argument in example[len(records) :]
    ]
    # numba reads a record's `.data`, for which numpy describes every field anew, in about 10 µs.
    # A stand-in keeps that answer.
    stand_ins = (SimpleNamespace(data=record.data) for record in records)
    return partial(cast(Any, function).compile(tuple(types)), *stand_ins)


@cache
def _numba_type(dtype: np.dtype[np.void]) -> Any:
    return numba.from_dtype(dtype)


@cache
def _sources_digest() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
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
