"""Elementary functions and small matrix products on vectors."""

import math
from typing import Any

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.simd import Vector, exponent, largest, load, maximum, minimum, power_of_two, rint, total

_LN2 = math.log(2)
_TANH_LIMIT = 3.64  # Beyond this, the Padé approximant of tanh would pass 1.
_EXP_LIMIT = 40.0  # Keeps a product of two results a normal float32. Subnormal numbers are very slow on x86.


@inline
def clip(v: Vector, low: Vector, high: Vector) -> Vector:
    return minimum(maximum(v, low), high)


@inline
def ramp(value: float, ends: tuple[float, float]) -> float:
    """0 up to the first end, and 1 from the second."""
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)


@inline
def exp(v: Vector) -> Vector:
    """e to the power `v`, within 4e-6 relative. `v` is first held to [-40, 40]."""
    v = clip(v, -_EXP_LIMIT, _EXP_LIMIT)
    n = rint(v * (1 / _LN2))
    r = v - n * _LN2
    return power_of_two(n) * (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120))))))


@inline
def log(v: Vector) -> Vector:
    """The natural logarithm of a positive `v`, within 4e-6, by the series for artanh."""
    n = exponent(v)
    whole = power_of_two(n)
    s = (v - whole) / (v + whole)
    square = s * s
    return n * _LN2 + s * (2 + square * (2 / 3 + square * (2 / 5)))


@inline
def log_add(a: Vector, b: Vector) -> Vector:
    """log(exp(a) + exp(b))."""
    high = maximum(a, b)
    return high + log(1 + exp(minimum(a, b) - high))


@inline
def sigmoid(v: Vector) -> Vector:
    return 1 / (1 + exp(0 - v))


@inline
def rough_tanh(v: Vector) -> Vector:
    """Within 2e-3, by a Padé approximant, for half the work of `sigmoid`."""
    v = clip(v, -_TANH_LIMIT, _TANH_LIMIT)
    square = v * v
    return v * (945 + square * (105 + square)) / (945 + square * (420 + 15 * square))


@inline
def softmax(scores: Vector) -> tuple[Vector, float]:
    """Probabilities in proportion to exp(`scores`), and the log of the sum of exp(`scores`)."""
    top = largest(scores)
    weights = exp(scores - top)
    mass = total(weights)
    return weights * (1 / mass), top + math.log(mass)


@inline
def weigh_rows(weights: Any, matrix: Any, rows: int, first: int = 0) -> Vector:
    """`weights[:rows] @ matrix[first : first + rows]`."""
    result = weights[0] * load(matrix, first)
    for row in range(1, rows):
        result += weights[row] * load(matrix, first + row)
    return result


@inline
def squared_distances(x: Any, means: Any, precisions: Any, dimensions: int) -> Vector:
    """The squared Mahalanobis distance from `x` to each column of `means`, with diagonal `precisions`."""
    result = 0 * load(means, 0)
    for d in range(dimensions):
        gap = x[d] - load(means, d)
        result += gap * gap * load(precisions, d)
    return result
