"""Rules for the LU factors of small matrices, on which solves, inverses and determinants build.

The method is Gaussian elimination with partial pivoting, and the factors and pivots are laid out
as by LAPACK's `getrf`, since torch's backward formulas read them. Each candidate has pivots of its
own, so rows are exchanged by selection and not by branching.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code import _maths
from torchsr._compiled.code._graph import I64, Node, where
from torchsr._compiled.lower._call import Call, Rule
from torchsr._compiled.lower._elements import MOST_NODES, TOO_LARGE, Operand
from torchsr._compiled.rules._matrices import substitute


def _exchanged(column: Sequence[Node], row: int, pivot: Node) -> list[Node]:
    """`column` `[n]`, with its entry `row` and that at `pivot`, counted from 1, exchanged."""
    result = list(column)
    for other in range(row + 1, len(column)):
        result[row] = where(pivot.eq(other + 1), column[other], result[row])
        result[other] = where(pivot.eq(other + 1), column[row], column[other])
    return result


def _pivot(column: Any, row: int) -> Node:
    """Where the first of the largest entries from `row` on is, counted from 1."""
    largest, pivot = abs(column[row]), column[row].graph.literal(row + 1, I64)
    for other in range(row + 1, len(column)):
        is_larger = abs(column[other]) > largest
        largest = where(is_larger, abs(column[other]), largest)
        pivot = where(is_larger, other + 1, pivot)
    return pivot


def _factorise(matrix: np.ndarray) -> list[Node]:
    """Both factors in one matrix, the pivots, and the first pivot that is zero, all in one row."""
    factors, (height, width) = matrix.copy(), matrix.shape
    pivots, failed = [], matrix[0, 0].graph.literal(0, I64)
    for k in range(min(height, width)):
        pivots.append(_pivot(factors[:, k], k))
        for j in range(width):
            factors[:, j] = _exchanged(list(factors[:, j]), k, pivots[k])
        is_zero = factors[k, k].eq(0)
        failed = where(failed.eq(0) & is_zero, k + 1, failed)
        for i in range(k + 1, height):
            # Under a pivot of zero all is zero already, and the determinant must not become NaN.
            factors[i, k] = factors[i, k] / where(is_zero, 1, factors[k, k])
            for j in range(k + 1, width):
                factors[i, j] = _maths.fma(-factors[i, k], factors[k, j], factors[i, j])
    return [*factors.flat, *pivots, failed]


def _lu_factor(call: Call) -> list[np.ndarray]:
    shape = call.args[0].shape
    count = shape[-2] * shape[-1]
    if count * min(shape[-2:]) > MOST_NODES:
        raise Unsupported(TOO_LARGE)
    found = call.elements.map(_factorise, call.operand(call.args[0], core=2))
    return [found[..., :count].reshape(shape), found[..., count:-1], found[..., -1]]


def _solve(factors: np.ndarray, pivots: np.ndarray, column: Any) -> list[Node]:
    for row, pivot in enumerate(pivots):
        column = _exchanged(column, row, pivot)
    column = substitute(factors, column, upper=False, unit_diagonal=True)
    return substitute(factors, column, upper=True, unit_diagonal=False)


def _solve_transposed(factors: np.ndarray, pivots: np.ndarray, column: Any) -> list[Node]:
    column = substitute(factors.T, column, upper=False, unit_diagonal=False)
    column = substitute(factors.T, column, upper=True, unit_diagonal=True)
    for row in reversed(range(len(pivots))):
        column = _exchanged(column, row, pivots[row])
    return column


def _lu_solve(call: Call) -> np.ndarray:
    factors, pivots, right = (call.elements.codes(ref) for ref in call.args[:3])
    left, dtype = call.get("left"), call.results[0].dtype
    if factors.shape[-1] ** 2 > MOST_NODES:
        raise Unsupported(TOO_LARGE)
    found = call.elements.map(
        _solve_transposed if call.get("adjoint") == left else _solve,
        Operand(factors[..., None, :, :], dtype, 2),
        Operand(pivots[..., None, :], torch.int64, 1),
        Operand(np.swapaxes(right, -1, -2) if left else right, dtype, 1),
    )
    return np.swapaxes(found, -1, -2) if left else found


RULES: dict[str, Rule] = {"linalg_lu_factor_ex": _lu_factor, "linalg_lu_solve": _lu_solve}
