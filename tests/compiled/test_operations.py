"""One step's values against torch's, for each operation and for random models made of them."""

import math
import random

import pytest
import torch
from support import variant
from torch import distributions as D
from torch import nn
from torch.nn import functional as F

import torchsr
from torchsr._compiled.rules import _elementwise

NEVER = torchsr.SystematicResampler(0.0)
GENERATOR = torch.Generator().manual_seed(0)


def fixed(*shape):
    return torch.randn(shape, generator=GENERATOR, dtype=torch.float64)


MATRIX, MAP, BY_SERIES = fixed(4, 4), fixed(30, 20), fixed(2, 4)
NETWORK = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.LayerNorm(8), nn.Linear(8, 4))
CELL = nn.GRUCell(4, 4)
for module in (NETWORK, CELL):
    module.double().requires_grad_(False)
    for parameter in module.parameters():
        parameter.copy_(fixed(*parameter.shape))


def cell(x, size):
    return (x.sin() * size).long() % size


def written_in_place(x):
    out = torch.zeros(x.shape, dtype=x.dtype)
    out[..., 1:] = x[..., :3]
    out[..., 0].add_(x[..., 3]).mul_(2)
    out[out > 1] = 1.0
    out[..., [0, 2]] = x[..., 1:3]
    return out


def covariance(x):
    return x[..., None] * x[..., None, :] + torch.eye(4, dtype=x.dtype)


def through(module, *arguments):
    weights = {name: value.to(arguments[0].dtype) for name, value in module.state_dict().items()}
    return torch.func.functional_call(module, weights, arguments)


UNARY = """exp exp2 expm1 sin cos atan tanh sinh cosh asinh sigmoid floor ceil trunc round frac neg
abs sign sgn erf erfc relu deg2rad rad2deg square"""
POSITIVE = "log log2 log10 log1p sqrt rsqrt reciprocal lgamma"
BOUNDED = "asin acos atanh tan"
BINARY = "add sub mul atan2 hypot maximum minimum copysign logaddexp lt le gt ge eq ne"
BINARY += " logical_and logical_or logical_xor"
DIVIDING = "div remainder fmod floor_divide"
REDUCING = "sum mean prod amax amin argmax argmin logsumexp var std nansum"

# Each maps `[..., 4]` to `[..., 4]`, and keeps moderate values moderate.
OPERATIONS = {
    **{name: getattr(torch, name) for name in UNARY.split()},
    **{name: lambda x, f=name: getattr(torch, f)(x.abs() + 0.1) for name in POSITIVE.split()},
    **{name: lambda x, f=name: getattr(torch, f)(0.9 * x.sin()) for name in BOUNDED.split()},
    **{name: lambda x, f=name: getattr(torch, f)(x, x.roll(1, -1)) for name in BINARY.split()},
    **{
        name: lambda x, f=name: getattr(torch, f)(x, x.flip(-1).sign() * 0.7 + 0.1)
        for name in DIVIDING.split()
    },
    **{
        f"integer {name}": lambda x, f=name: getattr(torch, f)(cell(x, 19) - 9, 2 * cell(x, 4) - 3)
        for name in DIVIDING.split()
    },
    **{
        name: getattr(F, name)
        for name in ("softplus", "silu", "gelu", "elu", "selu", "leaky_relu", "logsigmoid", "mish")
    },
    "hardtanh": F.hardtanh,
    "acosh": lambda x: (x.abs() + 1.1).acosh(),
    "logit": lambda x: x.sigmoid().logit(1e-3),
    "log_ndtr": lambda x: torch.special.log_ndtr(30 * x) / 500,
    "xlogy": lambda x: torch.xlogy(x.relu(), x.relu()) + torch.special.xlog1py(x, x.abs()),
    "powers": lambda x: x**3 + (x.abs() + 1) ** -0.5 + (x.abs() + 1) ** 1.7 + 2**x + x**0,
    "alpha": lambda x: torch.add(x, x.flip(-1), alpha=2) - torch.rsub(x, 1, alpha=3),
    "fused": lambda x: x.addcmul(x, x, value=2).addcdiv(x, x.exp()).lerp(x, 0.3),
    "clamp": lambda x: x.clamp(-0.5, 0.7) + x.clamp(min=x.flip(-1)) + x.clamp_max(0).clamp_min(-1),
    "where": lambda x: torch.where((x > 0) & ~(x > 1) | (x < -1) ^ (x < -2), x, 0.5),
    "masked_fill": lambda x: x.masked_fill(x < 0, 2),
    "non-finite": lambda x: x.log().nan_to_num(3.0) + x.log().isnan() + (1 / x.relu()).isinf(),
    "infinities": lambda x: (x / 0).isposinf() * 2 + (x / 0).isneginf() + x.log().isfinite(),
    "truncating": lambda x: torch.div(x, 0.3, rounding_mode="trunc") + (x * 3).int(),
    "small integers": lambda x: ((x.sin() * 100).long().to(torch.uint8) + 200) / 100,
    "truth values": lambda x: ((x > 0) + (x > 1)) * (x < 2) + torch.logical_not(x.relu()) * 1.0,
    "views": lambda x: x.unflatten(-1, (2, 2)).mT.reshape(x.shape),
    "rows": lambda x: x.reshape(-1, 4).T.flip(0).T.view(x.shape),
    "joins": lambda x: torch.cat([torch.stack(x.unbind(-1)[:2], -1), *x.chunk(4, -1)[1:3]], -1),
    "ones": lambda x: torch.cat([x[..., :3], torch.ones_like(x[..., :1])], -1),
    "pad": lambda x: F.pad(x[..., 1:3], (1, 1), value=0.5),
    "repeat": lambda x: x[..., :2].repeat(*[1] * (x.dim() - 1), 2),
    "triangles": lambda x: (covariance(x).tril(-1) + x.diag_embed()).sum(-1),
    "in place": written_in_place,
    "matrix": lambda x: x @ MATRIX.to(x),
    "vector": lambda x: (x @ MATRIX[0].to(x))[..., None] + x,
    "batched matrix": lambda x: (covariance(x.tanh()) @ x[..., None])[..., 0],
    "einsum": lambda x: torch.einsum("ij,...j->...i", MATRIX.to(x), x),
    "network": lambda x: through(NETWORK, x),
    "recurrent": lambda x: through(CELL, x.view(-1, 4), x.view(-1, 4).flip(-1)).view(x.shape),
    "by series": lambda x: x * BY_SERIES.to(x),
    "cholesky": lambda x: torch.linalg.cholesky(covariance(x))[..., 3, :],
    "solve": lambda x: torch.linalg.solve_triangular(
        covariance(x.tanh()), x[..., None], upper=True
    )[..., 0],
    **{
        name: lambda x, f=name: getattr(torch, f)(x, -1, keepdim=True) + x
        for name in REDUCING.split()
    },
    "any and all of bytes": lambda x: (
        x + cell(x, 4).byte().any(-1, True) + 2 * cell(x, 4).byte().all(-1, True)
    ),
    "upper cholesky": lambda x: torch.linalg.cholesky(covariance(x).triu(), upper=True)[..., 3],
    "any and all": lambda x: x + (x > 0).any(-1, True) + 2 * (x > -1).all(-1, True),
    "max and min": lambda x: torch.stack([*x.max(-1), *x.min(-1)], -1),
    "norms": lambda x: torch.stack([x.norm(p, -1) for p in (1, 2, math.inf, 2)], -1),
    **{
        name: lambda x, f=name: getattr(torch, f)(x, -1)
        for name in ("cumsum", "cumprod", "softmax", "log_softmax")
    },
    "map": lambda x: MAP.to(x)[cell(x, 30), cell(x.flip(-1), 20) - 20],
    "map of bytes": lambda x: (MAP > 0)[cell(x, 30), 3] + (MAP * 20).to(torch.int8)[2, cell(x, 9)],
    "rows of a table": lambda x: MATRIX.to(x)[cell(x[..., 0], 4)],
    "embedding": lambda x: F.embedding(cell(x[..., 0], 4), MATRIX.to(x)),
    "table by series": lambda x: BY_SERIES.to(x)[torch.arange(2)[:, None], cell(x, 4)],
    "take": lambda x: MAP.to(x).take(cell(x, 600)),
    "index_select": lambda x: MAP.to(x)[0].index_select(0, cell(x, 20).flatten()).view(x.shape),
    "fixed indices": lambda x: x[..., [3, 3, 0, 1]] + x[..., torch.tensor([1, 0, 0, 0]).bool()],
    "gather": lambda x: x.gather(-1, cell(x, 4)),
    "scatter": lambda x: torch.zeros_like(x).scatter_(-1, cell(x[..., :1], 4), 1.0),
    "one_hot": lambda x: F.one_hot(cell(x[..., 0], 4), 4),
}


def one_step(model, parents, y, compiled):
    """The children and their log-weights, with no resampling."""
    pf = torchsr.ParticleFilter(model, len(parents), NEVER).to(parents.dtype)
    start = torchsr.ParticleFilter(variant(torch.zeros(4)), len(parents)).to(parents.dtype)
    state = start.step(torch.full_like(y, math.nan))
    state.particles.copy_(parents)
    if compiled:
        pf.compile(strict=True)
    state = pf.step(y, state, seed=5)
    return state.particles, state.log_weights + state.log_likelihood + math.log(len(parents))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name, dtype):
    parents = torch.randn(40, 2, 4, dtype=dtype)
    model = variant(transition=lambda x, step: OPERATIONS[name](x).to(dtype))
    found, _ = one_step(model, parents, torch.full((2, 4), math.nan), compiled=True)
    tolerance = 100 * torch.finfo(dtype).eps
    expected = OPERATIONS[name](parents).to(dtype)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def test_no_elementwise_rule_has_a_misspelt_name():
    assert all(hasattr(torch.ops.aten, name) for name in _elementwise.FUNCTIONS)


def random_function(choose, depth):
    if depth == 0:
        scale = choose.uniform(0.5, 1.5)
        return lambda x, step: x * scale + step.t / 7
    first, second = random_function(choose, depth - 1), random_function(choose, depth // 2)
    operation = OPERATIONS[choose.choice(sorted(OPERATIONS))]
    join = choose.choice([torch.add, torch.mul, torch.atan2, torch.maximum])

    def function(x, step):
        return join(operation(first(x, step).asinh()).to(x.dtype).asinh(), second(x, step))

    return function


@pytest.mark.parametrize("seed", range(12))
def test_random_models_on_the_same_noise(seed):
    choose = random.Random(seed)
    loc, scale, fit = (random_function(choose, choose.randint(1, 3)) for _ in range(3))
    kind = choose.choice([D.Normal, D.Laplace, D.Cauchy, D.Gumbel])
    model = variant(
        transition=lambda x, step: D.Normal(loc(x, step), scale(x, step).sigmoid()),
        observation=lambda x, step: kind(fit(x, step), 2.0),
    )
    parents, y = torch.randn(30, 2, 4).double(), torch.randn(2, 4).double()
    y[0, choose.randrange(4)] = math.nan
    standard = variant(transition=lambda x, step: D.Normal(0 * x, 1.0))
    noise, _ = one_step(standard, parents, y, compiled=True)
    on_that_noise = variant(
        transition=lambda x, step: loc(x, step) + scale(x, step).sigmoid() * noise,
        observation=model.observation,
    )
    torch.testing.assert_close(
        one_step(model, parents, y, compiled=True),
        one_step(on_that_noise, parents, y, compiled=False),
    )
