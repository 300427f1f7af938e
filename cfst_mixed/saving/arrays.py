"""NumPy's arrays as built-in types, since its own pickles change with it."""

from __future__ import annotations

from typing import Any

import numpy as np

_MARK = "ndarray:"  # the key that tells an array from any other dict


def dump_arrays(state: Any) -> Any:
    """Return nested dicts, lists and tuples with every array in them replaced."""
    if type(state) is dict:
        return {key: dump_arrays(value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(dump_arrays, state))
    if not isinstance(state, np.ndarray | np.generic):
        return state
    array = np.asarray(state)
    if array.dtype == np.longdouble:  # patsy's sums; not every platform has them
        array = array.astype(float)
    content = array.ravel().tolist() if array.dtype == object else array.tobytes()
    return {_MARK: (array.dtype.str, array.shape, content)}


def load_arrays(state: Any) -> Any:
    """Invert ``dump_arrays``."""
    if type(state) in (list, tuple):
        return type(state)(map(load_arrays, state))
    if type(state) is not dict:
        return state
    if _MARK not in state:
        return {key: load_arrays(value) for key, value in state.items()}
    kind, shape, content = state[_MARK]
    if isinstance(content, list):
        array = np.fromiter(content, object, len(content))
    else:
        array = np.frombuffer(content, kind).copy()
    return array.reshape(shape)[()]
