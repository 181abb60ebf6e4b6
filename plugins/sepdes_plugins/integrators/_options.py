"""Checks of the options that several schemes take."""

import numbers

MOST_MOMENTS = 64


def count_or_none(moments: int | None) -> int | None:
    whole = isinstance(moments, numbers.Integral) and not isinstance(moments, bool)
    if moments is not None and not (whole and 1 <= moments <= MOST_MOMENTS):
        raise ValueError(
            f"moments must be an integer from 1 to {MOST_MOMENTS}, or None to have it chosen, but "
            f"is {moments!r}."
        )
    return moments and int(moments)
