"""What the compiled loops share. After a change here or in `lanes`, delete `__pycache__`: Numba does not notice."""

from collections.abc import Callable
from typing import Any

import numba
from numpy import float32

# Sums may be reordered, so that they use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}


def compiled(function: Callable) -> Callable:
    """Compile on first use, once for each installation. The loops check no bounds, so their callers must.

    A loop that adds up should store nothing. Otherwise the choice of vector code, and with it the rounding, can
    depend on where the arrays lie.
    """
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no folder can hold the cache
        return numba.njit(function, **_OPTIONS)


def inlined(function: Callable) -> Callable:
    """For a function that compiled ones call, and that becomes part of them.

    A call would reach one copy of it in the process that compiles, and another, which rounds otherwise, in those that
    load the cache.
    """
    return numba.njit(function, forceinline=True, **_OPTIONS)


@inlined
def expm1_series(z: Any) -> Any:
    """For numbers or lanes from -18 to 0: the series at z / 32, doubled five times."""
    u = z * float32(1 / 32)
    e = u + u * u * (float32(1 / 2) + u * (float32(1 / 6) + u * (float32(1 / 24) + u * float32(1 / 120))))
    for _ in range(5):
        e *= e + float32(2)
    return e


@inlined
def expm1(z: float32) -> float32:
    """For z <= 0. Unlike the C library's, it can be vectorised."""
    return expm1_series(float32(-18) if z < -18 else z)


@inlined
def tanh(z: float32) -> float32:
    e = expm1(float32(-2) * abs(z))
    return (e if z < 0 else -e) / (e + float32(2))
