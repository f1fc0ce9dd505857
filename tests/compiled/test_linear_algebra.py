"""Solves, inverses, determinants and exponentials of small matrices, against torch."""

import math

import pytest
import torch
from against_torch import as_a_step, assert_as_torch, assert_with_gradients, in_turns
from torch import linalg
from torch.distributions import MultivariateNormal


def square(v):
    return v.unflatten(-1, (math.isqrt(v.shape[-1]), -1))


def regular(v):
    """Well conditioned, with the large entries in rows that depend on `v`, so that pivots vary."""
    ranks = (v.detach()[..., :3, None] > v.detach()[..., None, :3]).sum(-1)
    return 3 * (ranks[..., None] == torch.arange(3)) + 0.5 * square(v).tanh()


def positive(v):
    return regular(v) @ regular(v).mT / 9


def factor(v):
    """The other triangle is not zero, and must not be read."""
    return square(v).tanh() + 2 * torch.eye(3)


def kalman_step(x, u, p):
    mean, covariance, sensor = x[..., :3], positive(x), square(p)[:2].tanh()
    spread = sensor @ covariance @ sensor.T + torch.eye(2)
    gain = linalg.solve(spread, sensor @ covariance).mT
    error = u[..., :2] - mean @ sensor.T
    fit = MultivariateNormal(torch.zeros_like(error), spread).log_prob(error)
    return mean + (gain @ error[..., None])[..., 0], covariance - gain @ sensor @ covariance, fit


# Of the particles, the inputs and a parameter.
CASES = {
    "solve for vectors": lambda x, u, p: (
        linalg.solve(regular(x), x[..., :3]),
        linalg.solve(regular(x).mT, p[:3]),
    ),
    "solve for matrices": lambda x, u, p: (
        linalg.solve(regular(x), square(p)[:, :2]),
        *linalg.solve_ex(regular(x), square(x)[..., :2, :], left=False, check_errors=True),
    ),
    "solve with shared matrices": lambda x, u, p: (
        linalg.solve(regular(p), x[..., :3, None]),
        linalg.solve(regular(p), x[..., :3].reshape(-1, 3).T).T,
        linalg.solve(regular(u), square(x), left=False),
    ),
    "inverse": lambda x, u, p: (regular(x).inverse(), linalg.inv(regular(u * p).mT) @ square(x)),
    "det": lambda x, u, p: (
        regular(x).det(),
        regular(x).mT.det(),
        square(x)[..., :1, :1].det() * regular(u).det(),
    ),
    "logdet": lambda x, u, p: (
        positive(x).logdet(),
        *regular(x).slogdet(),
        *regular(x).mT.slogdet(),
    ),
    "cholesky_solve": lambda x, u, p: (
        torch.cholesky_solve(x[..., :3, None], factor(x)),
        torch.cholesky_solve(square(x), factor(p), upper=True),
    ),
    "cholesky_inverse": lambda x, u, p: (
        factor(x).cholesky_inverse(),
        factor(x).cholesky_inverse(upper=True),
    ),
    "LU factors": lambda x, u, p: (
        linalg.lu_solve(*linalg.lu_factor(regular(x)), square(x), adjoint=True),
        linalg.lu_solve(*linalg.lu_factor(regular(p)), square(x), left=False, adjoint=True),
    ),
    "matrix_exp": lambda x, u, p: (
        (square(x) - square(x).mT + 0.1 * square(p)).matrix_exp()[..., 1, :],
        x[..., :1, None].matrix_exp(),
    ),
    "matrix_exp of inputs": lambda x, u, p: (
        linalg.matrix_exp(square(p).tanh() * u[..., :1, None].tanh()) @ x[..., :3, None]
    ),
    "Kalman step": kalman_step,
    "precision": lambda x, u, p: MultivariateNormal(p[:3], precision_matrix=positive(x)).log_prob(
        u[..., :3]
    ),
}


@pytest.mark.parametrize(("name", "batch", "dtype"), in_turns(CASES))
def test_values_and_gradients(name, batch, dtype):
    assert_with_gradients(CASES[name], batch, dtype)


@pytest.mark.parametrize("size", [3, 5])
def test_a_right_side_is_not_taken_for_a_vector_for_each_dummy(size):
    identity = torch.eye(size)
    x = torch.rand(20, size * size, requires_grad=True)
    assert_as_torch(lambda x, _: linalg.solve(square(x) + size * identity, identity), x)


def test_tiny_and_zero_corners_are_not_pivots():
    x = torch.tensor([[1e-20, 1, 1, 1], [0, 1, 1, 0], [1, 1, 1, 1e-20]], requires_grad=True)
    assert_as_torch(lambda x, _: (square(x).inverse(), square(x).det()), x)


SINGULAR = torch.tensor([[1.0, 2, 3, 2, 4, 6, 1, 0, 1], [0] * 9, [0, 1, 2, 0, 3, 4, 0, 5, 7]])


def test_singular_matrices_have_torchs_values():
    def function(x, _):
        sign, size = square(x).slogdet()
        inverse, failed = linalg.inv_ex(square(x))
        return square(x).det(), sign, size == -math.inf, failed, inverse.isfinite().all(-1).all(-1)

    assert_as_torch(function, SINGULAR)
    assert_as_torch(lambda x, _: square(x).det(), SINGULAR.clone().requires_grad_())


@pytest.mark.parametrize(
    "function", [linalg.inv, lambda a: linalg.solve(a, a[..., 0]), torch.cholesky_inverse]
)
def test_singular_matrices_have_torchs_error(function):
    run = as_a_step(lambda x, _: function(square(x)), torch.rand(3, 9))
    with pytest.raises(linalg.LinAlgError, match=r"a matrix is singular, at .*test_linear_algebra"):
        run(SINGULAR)


def test_a_constant_matrix_is_factorised_anew_when_it_changes():
    def function(x, _):
        return linalg.solve(regular(p), x[..., None])

    p, x = torch.randn(9, requires_grad=True), torch.randn(20, 3, requires_grad=True)
    run = as_a_step(function, x)
    for _ in range(8):
        with torch.no_grad():
            p.copy_(p.roll(1))
        assert_as_torch(function, x, None, [p], run)


def test_the_backward_pass_stops_at_a_matrix_that_was_made_beforehand():
    p = torch.randn(9, requires_grad=True)
    matrix = regular(p)
    # Were the kernel to differentiate on to `p`, it would pass this by.
    matrix.register_hook(lambda gradient: 2 * gradient)
    assert_as_torch(lambda x, _: linalg.solve(matrix, x[..., None]), torch.randn(20, 3), None, [p])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_generator_over_any_interval(dtype):
    def chances(x):
        rates = torch.stack([-x[..., 0], x[..., 0], x[..., 1], -x[..., 1]], -1)
        return square(rates).matrix_exp()[..., 0, 1]

    def exact(x):
        return -x[..., 0] / x.sum(-1) * (-x.sum(-1)).expm1()

    x = torch.logspace(-9, 6, 46, dtype=dtype)[:, None] * torch.tensor([1.0, 2.3])
    found = as_a_step(lambda x, _: chances(x), x)(x.requires_grad_())[:, 0]
    # One rounding in float64 for each unit of the norm is the problem's own condition.
    allowed = 10 * (torch.finfo(dtype).eps + torch.finfo(torch.float64).eps * x.detach().sum(-1))
    expected = exact(x.double())
    assert ((found / expected - 1).abs() < allowed).all()
    slopes = [torch.autograd.grad(each.log().sum(), x)[0] * x for each in (found, expected)]
    assert ((slopes[0] - slopes[1]).abs() < 10 * allowed[:, None] * (1 + x)).all()


def test_exponentials_of_extreme_matrices():
    def function(x, _):
        return square(x).matrix_exp().nan_to_num(-1)

    x = [
        [0, 0, 0, 0],
        [0, 1e30, 0, 0],
        [-1e30, 0, 0, -1e30],
        [math.inf, 0, 0, 1],
        [0, math.nan, 0, 0],
    ]
    expected = [[1, 0, 0, 1], [1, 1e30, 0, 1], [0] * 4, [-1] * 4, [-1] * 4]
    x = torch.tensor(x)
    torch.testing.assert_close(as_a_step(function, x)(x), torch.tensor(expected))


def test_the_gradient_of_a_larger_exponential():
    x = torch.randn(20, 16, dtype=torch.float64, requires_grad=True)
    assert_as_torch(lambda x, _: (square(x) / 3).matrix_exp(), x)
