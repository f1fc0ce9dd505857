"""Rules for products of small matrices, Cholesky factors and triangular systems."""

import math
from typing import Any

import numpy as np

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.backward._deferred_sums import total
from torchsr._compiled.code import _maths
from torchsr._compiled.code._graph import I64, Node, where
from torchsr._compiled.lower._call import Call, Rule
from torchsr._compiled.lower._elements import MOST_NODES, TOO_LARGE, Operand
from torchsr._compiled.lower._lanes import Mixed


def dot(a: Any, b: Any) -> Node:
    """The dot product of two vectors `[n]` of nodes."""
    result = a[0] * b[0]
    for x, y in zip(a[1:], b[1:], strict=True):
        result = _maths.fma(x, y, result)
    return result


def _product(call: Call) -> np.ndarray:
    elements, result = call.elements, call.results[0]
    left, right = (elements.codes(ref) for ref in call.args[-2:])
    if right.ndim > 1:
        left, right = left[..., None, :], np.swapaxes(right, -1, -2)[..., None, :, :]
    if math.prod(result.shape) * left.shape[-1] > MOST_NODES * elements.lanes.candidates.size:
        raise Unsupported(TOO_LARGE)
    try:
        product = elements.map(dot, Operand(left, result.dtype, 1), Operand(right, result.dtype, 1))
    except Mixed:
        terms = elements.map(
            Node.__mul__, Operand(left, result.dtype), Operand(right, result.dtype)
        )
        if not elements.only_cotangents(terms).any():
            raise
        product = total(elements, terms)
    if len(call.args) == 2:
        return product
    alpha, beta = call.get("alpha"), call.get("beta")

    def add(term: Node, product: Node) -> Node:
        product = product if alpha == 1 else product * alpha
        return product if beta == 0 else product + (term if beta == 1 else term * beta)

    return elements.map(add, call.operand(call.args[0]), Operand(product, result.dtype))


def _cholesky(call: Call) -> list[np.ndarray]:
    def factorise(matrix: np.ndarray) -> list[Node]:
        matrix = matrix.T if call.get("upper") else matrix  # Torch reads only that triangle.
        size, failed = len(matrix), call.graph.literal(0, I64)
        factor = np.full(matrix.shape, matrix[0, 0].like(0))
        for i in range(size):
            for j in range(i + 1):
                rest = matrix[i, j] - dot(factor[i, :j], factor[j, :j]) if j else matrix[i, j]
                factor[i, j] = _maths.sqrt(rest) if i == j else rest / factor[j, j]
            failed = where(failed.eq(0) & ~(rest > 0), i + 1, failed)
        return [*(factor.T if call.get("upper") else factor).flat, failed]

    found = call.elements.map(factorise, call.operand(call.args[0], core=2))
    return [found[..., :-1].reshape(call.results[0].shape), found[..., -1]]


def substitute(matrix: np.ndarray, column: Any, upper: bool, unit_diagonal: bool) -> list[Node]:
    """Solve a triangular system `matrix` `[n, n]` for `column` `[n]`, by substitution."""
    order = slice(None, None, -1 if upper else 1)
    matrix, solution = matrix[order, order], list[Node]()
    for i, value in enumerate(column[order]):
        value = value - dot(matrix[i, :i], solution) if i else value
        solution.append(value if unit_diagonal else value / matrix[i, i])
    return solution[order]


def _solve_triangular(call: Call) -> np.ndarray:
    matrix, right = (call.elements.codes(ref) for ref in call.args[:2])
    upper, left, dtype = call.get("upper"), call.get("left"), call.results[0].dtype
    if not left:
        matrix, upper = np.swapaxes(matrix, -1, -2), not upper

    def solve(matrix: np.ndarray, column: np.ndarray) -> list[Node]:
        return substitute(matrix, column, upper, call.get("unitriangular"))

    columns = np.swapaxes(right, -1, -2) if left else right
    operands = Operand(matrix[..., None, :, :], dtype, 2), Operand(columns, dtype, 1)
    found = call.elements.map(solve, *operands)
    return np.swapaxes(found, -1, -2) if left else found


RULES: dict[str, Rule] = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"], _product),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}
