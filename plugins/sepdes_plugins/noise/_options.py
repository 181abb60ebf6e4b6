"""Checks of the noise models' options."""

import numpy as np


def numbers(value: object, name: str, *, zero: bool = False) -> np.ndarray:
    """`value` as an array of finite numbers above zero, or from zero up."""
    array = np.asarray(value)
    valid = array.dtype.kind in "iuf" and array.size and np.isfinite(array).all()
    if not valid or (array < 0 if zero else array <= 0).any():
        kind = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, but is {value!r}.")
    return array.astype(float)


def number(value: object, name: str, *, zero: bool = False) -> float:
    if np.asarray(value).ndim:
        raise ValueError(f"{name} must be one number, but is {value!r}.")
    return float(numbers(value, name, zero=zero))
