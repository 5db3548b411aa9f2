"""The array type of requests and designs, which pydantic can write to JSON and read back."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import PlainSerializer, PlainValidator


def frozen(values: ArrayLike) -> NDArray[np.float64]:
    """A read-only float64 copy."""
    try:
        array = np.array(values, dtype=np.float64)
    except TypeError as error:
        raise ValueError("expected an array of numbers") from error
    array.setflags(write=False)
    return array


def as_float32(values: ArrayLike) -> NDArray[np.float64]:
    """The values that a device would hold: rounded to float32, infinite where they overflow."""
    with np.errstate(over="ignore"):
        return frozen(np.asarray(values, dtype=np.float64).astype(np.float32))


def to_lists(values: Any) -> Any:
    """Nested lists for JSON, which has no infinity: an absent limit is written "inf"."""
    if np.ndim(values):
        return [to_lists(row) for row in values]
    return float(values) if math.isfinite(values) else str(float(values))


Mask = NDArray[np.bool_]
End = Annotated[float, PlainSerializer(to_lists)]  # of a range, which may be infinite
Array = Annotated[NDArray[np.float64], PlainValidator(frozen), PlainSerializer(to_lists)]
