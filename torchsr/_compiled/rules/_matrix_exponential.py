"""The rule for the exponential of a small matrix, by scaling and squaring.

The matrix is halved until its norm is under ½, a Taylor series is summed there by Paterson and
Stockmeyer's scheme, and a loop squares the sum as often as each candidate needs. Every squaring
doubles the rounding error, so the work is done in float64 whatever the matrix's type is.

Torch's gradient is the corner L of exp [[A, G], [0, A]] = [[X, L], [0, X]]. Such a matrix is held
as its two blocks, so that a product takes three small ones and not eight, and the size of G has no
say in the scaling. That is Al-Mohy and Higham's (2009) way to the Fréchet derivative.
"""

import functools
import math

import numpy as np

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code import _maths
from torchsr._compiled.code._control import repeat
from torchsr._compiled.code._graph import F64, I64, Node, where
from torchsr._compiled.lower._call import Call, Rule
from torchsr._compiled.lower._elements import MOST_NODES, TOO_LARGE, Operand
from torchsr._compiled.rules._matrices import dot

# The first term left out is under 2⁻¹⁵ / 15!, or 2e-17.
_TERMS = 15

_each = np.vectorize(lambda function, *nodes: function(*nodes), otypes=[object])


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply block matrices: `[1, n, n]` if plain, and `[2, n, n]` with a corner."""

    def product(left: np.ndarray, right: np.ndarray) -> list[list[Node]]:
        return [[dot(row, column) for column in right.T] for row in left]

    blocks = [product(a[0], b[0])]
    if len(a) == 2:
        blocks.append(product(np.hstack(list(a)), np.vstack(list(b[::-1]))))
    return np.array(blocks, dtype=object)


def _series(x: np.ndarray) -> np.ndarray:
    """Horner's rule in x³, whose coefficients are quadratics in x."""
    square, diagonal = _times(x, x), np.arange(x.shape[-1])
    cube, total = _times(square, x), square * (1 / math.factorial(_TERMS - 1))
    for power in reversed(range(0, _TERMS, 3)):
        constant, linear, quadratic = (1 / math.factorial(power + i) for i in range(3))
        if power < _TERMS - 3:
            total = _each(_maths.fma, square, quadratic, _times(total, cube))
        total = _each(_maths.fma, x, linear, total)
        total[0, diagonal, diagonal] += constant
    return total


def _halvings(matrix: np.ndarray) -> tuple[Node, Node]:
    """The least s ≥ 0 that takes the 1-norm under ½, and 2⁻ˢ. With no finite norm, 0 and NaN."""
    norm = functools.reduce(_maths.maximum, np.add.reduce(abs(matrix)))
    form, is_finite = _maths.FORMATS[F64], norm < 2.0**1020
    exponent = (norm.view(I64) >> form.mantissa) - form.bias
    count = where(is_finite, _maths.maximum(exponent + 2, 0), 0)
    return count, where(is_finite, ((form.bias - count) << form.mantissa).view(F64), math.nan)


def _exponential(blocks: np.ndarray) -> np.ndarray:
    if blocks.shape[-1] == 1:
        value = _maths.exp(blocks[0, 0, 0])
        return np.array([value, *(blocks[1:].ravel() * value)], dtype=object).reshape(blocks.shape)

    def square(remaining: Node, *entries: Node) -> list[Node]:
        x = np.array(entries, dtype=object).reshape(blocks.shape)
        return [remaining > 1, remaining - 1, *_times(x, x).flat]

    real, blocks = blocks[0, 0, 0].type, _each(Node.to, blocks, F64)
    count, scale = _halvings(blocks[0])
    _, *entries = repeat(count > 0, [count, *_series(blocks * scale).flat], square)
    return np.array([entry.to(real) for entry in entries], dtype=object).reshape(blocks.shape)


def _is_a_gradient(call: Call, codes: np.ndarray) -> bool:
    """Whether `codes` are [[A, G], [0, A]], for cotangents G.

    The record holds no values, so the zeros show only as a constant. But any other would make the
    result depend on G's square, and a backward pass is linear.
    """
    half, cotangents = codes.shape[-1] // 2, call.elements.only_cotangents(codes)
    return bool(
        0 < np.count_nonzero(cotangents) == np.count_nonzero(cotangents[..., :half, half:])
        and np.array_equal(codes[..., :half, :half], codes[..., half:, half:])
        and (codes[..., half:, :half] <= 0).all()
    )


def _matrix_exp(call: Call) -> np.ndarray:
    codes, dtype = call.elements.codes(call.args[0]), call.results[0].dtype

    def exponential(*blocks: np.ndarray) -> np.ndarray:
        if blocks[0].shape[-1] ** 3 > MOST_NODES:
            raise Unsupported(TOO_LARGE)
        return call.elements.map(_exponential, Operand(np.stack(blocks, -3), dtype, 3))

    if not _is_a_gradient(call, codes):
        return exponential(codes)[..., 0, :, :]
    # Transposed, A is the forward pass's matrix again, and shares its powers.
    top = np.split(codes[..., : codes.shape[-1] // 2, :], 2, -1)
    found = exponential(*(np.swapaxes(block, -1, -2) for block in top))
    corner = np.swapaxes(found[..., 1, :, :], -1, -2)
    # X is no part of the gradient, and is left out like all else that is not.
    zeros = np.zeros_like(corner)
    return np.block([[zeros, corner], [zeros, zeros]])


RULES: dict[str, Rule] = {"linalg_matrix_exp": _matrix_exp}
