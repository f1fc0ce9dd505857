"""Arithmetic on small square matrices of `size` rows, which lie row after row in float64.

A result never shares its memory with an argument, unless the docstring says so.
"""

import math

from torchsr._compiled.loop._memory import Doubles
from torchsr._compiled.loop._primitives import inline, jit

# A pivot below this share of its variance is only rounding.
_ROUNDING = 1e-13


@inline
def fill(target: Doubles, value: float, count: int) -> None:
    for i in range(count):
        target[i] = value


@inline
def assign(target: Doubles, source: Doubles, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inline
def add(target: Doubles, source: Doubles, times: float, count: int) -> None:
    for i in range(count):
        target[i] += times * source[i]


@inline
def squared_length(vector: Doubles, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += vector[i] * vector[i]
    return total


@inline
def add_applied(target: Doubles, matrix: Doubles, vector: Doubles, times: float, size: int) -> None:
    """target += times × matrix vector."""
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i * size + j] * vector[j]
        target[i] += times * total


@inline
def transpose(target: Doubles, matrix: Doubles, size: int) -> None:
    for i in range(size):
        for j in range(size):
            target[i * size + j] = matrix[j * size + i]


@inline
def multiply(target: Doubles, left: Doubles, right: Doubles, size: int) -> None:
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += left[i * size + k] * right[k * size + j]
            target[i * size + j] = total


@inline
def add_symmetric(target: Doubles, left: Doubles, right: Doubles, size: int) -> None:
    """target += left rightᵀ, which is known to be symmetric, and stays exactly so."""
    for i in range(size):
        for j in range(i + 1):
            total = target[i * size + j]
            for k in range(size):
                total += left[i * size + k] * right[j * size + k]
            target[i * size + j] = target[j * size + i] = total


@inline
def factorise(factor: Doubles, matrix: Doubles, size: int) -> None:
    """Cholesky's lower factor of a semidefinite matrix. A direction with no variance gets zeros."""
    for j in range(size):
        pivot = matrix[j * size + j]
        for k in range(j):
            pivot -= factor[j * size + k] ** 2
            factor[k * size + j] = 0.0
        root = 0.0 if pivot <= _ROUNDING * matrix[j * size + j] else math.sqrt(pivot)
        factor[j * size + j] = root
        for i in range(j + 1, size):
            rest = matrix[i * size + j]
            for k in range(j):
                rest -= factor[i * size + k] * factor[j * size + k]
            factor[i * size + j] = rest / root if root != 0 else 0.0


@inline
def invert(inverse: Doubles, factor: Doubles, size: int) -> None:
    """Of such a factor, within the directions that it has. The others get zeros."""
    for i in range(size):
        pivot = factor[i * size + i]
        scale = 1 / pivot if pivot != 0 else 0.0
        for j in range(size):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= factor[i * size + k] * inverse[k * size + j]
            inverse[i * size + j] = rest * scale


@jit
def drop_negative_part(matrix: Doubles, axes: Doubles, values: Doubles, size: int) -> None:
    """Set a symmetric matrix's negative eigenvalues to 0, in place, by Jacobi's rotations.

    `axes` and `values` are scratch, a matrix and a vector.
    """
    for i in range(size * size):
        axes[i] = 1.0 if i % (size + 1) == 0 else 0.0
    negligible = 1e-30 * squared_length(matrix, size * size)
    for _ in range(30):
        has_turned = False
        for p in range(size):
            for q in range(p):
                if matrix[p * size + q] ** 2 > negligible:
                    _rotate(matrix, axes, p, q, size)
                    has_turned = True
        if not has_turned:
            break
    for i in range(size):
        values[i] = max(matrix[i * size + i], 0.0)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += values[k] * (axes[i * size + k] * axes[j * size + k])
            matrix[i * size + j] = total


@inline
def _rotate(matrix: Doubles, axes: Doubles, p: int, q: int, size: int) -> None:
    """Turn the plane of axes `p` and `q`, so that their entry of `matrix` vanishes."""
    half_gap = (matrix[q * size + q] - matrix[p * size + p]) / (2 * matrix[p * size + q])
    tangent = math.copysign(1.0, half_gap) / (abs(half_gap) + math.sqrt(half_gap**2 + 1))
    cosine = 1 / math.sqrt(tangent**2 + 1)
    sine = tangent * cosine
    for k in range(size):
        _turn(matrix, k * size + p, k * size + q, cosine, sine)
        _turn(axes, k * size + p, k * size + q, cosine, sine)
    for k in range(size):
        _turn(matrix, p * size + k, q * size + k, cosine, sine)


@inline
def _turn(values: Doubles, first: int, second: int, cosine: float, sine: float) -> None:
    a, b = values[first], values[second]
    values[first], values[second] = cosine * a - sine * b, sine * a + cosine * b
