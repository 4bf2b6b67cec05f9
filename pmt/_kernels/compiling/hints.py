"""Annotations that also give numba a type. The arrays are writable and contiguous."""

import typing
from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from pmt.arrays import FloatArray, IntArray, Mask

Vector = Annotated[FloatArray, types.float64[::1]]
Table = Annotated[FloatArray, types.float64[:, ::1]]
Indices = Annotated[IntArray, types.int64[::1]]
IndexTable = Annotated[IntArray, types.int64[:, ::1]]
ShortIndexTable = Annotated[NDArray[np.uint32], types.uint32[:, ::1]]
Flags = Annotated[Mask, types.boolean[::1]]
AnyTable = Annotated[FloatArray, types.Array(types.float64, 2, "A", readonly=True)]

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, type(None): types.none}


def numba_type(hint: Any) -> types.Type:
    """Translate an annotation."""
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    if typing.get_origin(hint) is tuple:
        return types.BaseTuple.from_types([numba_type(part) for part in typing.get_args(hint)])
    if hasattr(hint, "_numba_type_"):  # a record
        return hint._numba_type_
    return types.BaseTuple.from_types(list(field_types(hint).values()), hint)  # a named tuple


def field_types(owner: object) -> dict[str, types.Type]:
    """Translate the annotations of a class or a function."""
    hints = typing.get_type_hints(owner, include_extras=True)
    return {name: numba_type(hint) for name, hint in hints.items() if not name.startswith("_")}
