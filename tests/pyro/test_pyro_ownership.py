"""Which series an element depends on, against what happens when one series' values change."""

import contextlib

import pytest
import torch
import torch.nn.functional as F
from pyro.ops.indexing import Vindex

from torchsr.pyro._functions._ownership import Ownership
from torchsr.pyro._functions._ownership_rules import NOBODY, SEVERAL

# All axes have one size, so that a rule that takes the wrong one still runs.
SIZE = 3
NUMBERS = torch.arange(SIZE, dtype=torch.int32).view(1, SIZE, 1)
MATRIX = torch.tensor([[2.0, 0.0, 0.0], [0.5, 1.0, 0.0], [-0.3, 0.7, 1.5]])
ORDER = torch.tensor([2, 0, 1])


def choice(x):
    return x.argmax(-1)


def written(x, index, value):
    out = x.clone()
    out[index] = value
    return out


def through_a_view(x):
    out = torch.zeros(SIZE, SIZE, SIZE)
    out.transpose(0, 1)[0].add_(x[:, 1])
    return out


def gram(x):
    return x[..., None] * x[..., None, :] + torch.eye(SIZE)


# The rules find exactly the series that each element depends on.
EXACT = {
    "arithmetic": lambda x: (x * 2).exp().where(x > 0, x.double().sin()) // 0.01,
    "neighbours": lambda x: x + x.roll(1, 1),
    "shape alone": lambda x: torch.zeros_like(x).sum(1) + x.new_ones(SIZE),
    "sum of features": lambda x: x.sum(-1),
    "mean of series": lambda x: x.mean(-2, keepdim=True),
    "sum of all": lambda x: x.sum(),
    "largest": lambda x: x.max(-1).values + x.logsumexp(-1) + x.std(-1),
    "softmax of features": lambda x: x.softmax(-1).cumsum(-1).sort(-1).values * x,
    "softmax of series": lambda x: x.softmax(1),
    "reshaped": lambda x: x.transpose(1, 2).reshape(-1)[2::2],
    "joined": lambda x: torch.cat([x.flip(1), torch.ones(SIZE, 1, SIZE), x[:, :1]], 1),
    "stacked": lambda x: F.pad(torch.stack([x, x.repeat(1, 1, 2)[..., :3]], -1), (1, 0), value=2),
    "network": lambda x: F.layer_norm(F.linear(x, MATRIX, MATRIX[0]), [SIZE]),
    "norm of series": lambda x: F.layer_norm(x, [SIZE, SIZE]),
    "from the left": lambda x: MATRIX.exp() @ x,
    "with a vector": lambda x: x @ MATRIX[2],
    "vector of series": lambda x: MATRIX.exp() @ x[0, :, 0],
    "convolution": lambda x: F.conv1d(x.transpose(0, 1), MATRIX[..., None]),
    "solved": lambda x: torch.linalg.solve_triangular(MATRIX, x.mT, upper=False),
    "solved from the right": lambda x: torch.linalg.solve_triangular(
        MATRIX, x, upper=False, left=False
    ),
    "factorised": lambda x: torch.linalg.cholesky(gram(x)).sum(-1) + gram(x).inverse().sum(-1),
    "fixed index": lambda x: x[:, ORDER] + x.index_select(1, ORDER),
    "fixed mask": lambda x: x[:, ORDER > 0],
    "table": lambda x: MATRIX[choice(x)] + F.embedding(choice(x), MATRIX),
    "table's columns": lambda x: MATRIX[:, choice(x)],
    "rows of a table": lambda x: MATRIX.index_select(0, choice(x)[0]),
    "parted indices": lambda x: gram(MATRIX.exp())[None, None][:, 0 * ORDER, :, choice(x)[0]],
    "own table": lambda x: Vindex(gram(x))[..., choice(x), :],
    "own entry": lambda x: x.gather(-1, choice(x)[..., None]),
    "another's entry": lambda x: x.gather(1, choice(x)[..., None]),
    "another's row": lambda x: x[0][choice(x)],
    "one hot": lambda x: F.one_hot(choice(x), SIZE),
    "scattered": lambda x: torch.zeros_like(x).scatter(-1, choice(x)[..., None], 1.0),
    "masked write": lambda x: written(x, x < 0, 0.0),
    "masked rows": lambda x: written(torch.ones(SIZE, SIZE, SIZE), x[..., 0] < 0, 0.0),
    "indexed write": lambda x: written(torch.zeros_like(x), (slice(None), ORDER), x),
    "write through a view": through_a_view,
    "loss": lambda x: F.binary_cross_entropy_with_logits(x, x.sigmoid(), reduction="none"),
}
# Here they may name more.
CAUTIOUS = {
    "mean loss": lambda x: F.binary_cross_entropy_with_logits(x, x.sigmoid()),
    "running sum of series": lambda x: x.cumsum(1),
    "no rule": lambda x: torch.fft.fft(x, dim=1).real,
    "another dtype": lambda x: x.view(torch.int16).flip(1).float(),
    "added to one place": lambda x: torch.zeros(SIZE, SIZE).index_put(
        (0 * ORDER,), x[0], accumulate=True
    ),
    "written at a drawn place": lambda x: written(MATRIX, choice(x)[0], 0.0),
    "overwritten": lambda x: written(x, (slice(None), 0), x[:, 1]),
}
ESCAPES = {
    "if": lambda x: bool((x > 9).any()),
    "item": lambda x: x.max().item(),
    "list": lambda x: x.tolist(),
    "numpy": lambda x: x.numpy(),
    "tensor of a list": lambda x: torch.tensor([x[0, 0, 0], x[0, 1, 0]]),
    "masked length": lambda x: len(x[x > 0]),
    "unique": lambda x: len(torch.unique(choice(x))),
    "counted classes": lambda x: F.one_hot(choice(x)),
    "size": lambda x: torch.arange(choice(x).max()),
}


def follow(function):
    ownership, x = Ownership(), torch.randn(SIZE, SIZE, SIZE)
    ownership.assign(x, NUMBERS)
    with ownership.following():
        return ownership, function(x)


def observed_owners(function):
    """By redrawing one series at a time."""
    changed = [False] * SIZE
    for _ in range(30):
        x = torch.randn(SIZE, SIZE, SIZE)
        for number in range(SIZE):
            other = x.where(number != NUMBERS, torch.randn_like(x))
            changed[number] = changed[number] | (function(x) != function(other))
    count, which = torch.stack(changed).sum(0), torch.stack(changed).int().argmax(0)
    return which.where(count == 1, torch.where(count == 0, NOBODY, SEVERAL)).int()


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.inference_mode])
@pytest.mark.parametrize("name", EXACT)
def test_owners_are_the_series_that_matter(name, mode):
    with mode():
        ownership, result = follow(EXACT[name])
    assert (ownership.escape, ownership.unknown) == (None, None)
    assert torch.equal(ownership.owners(result), observed_owners(EXACT[name]))


@pytest.mark.parametrize("name", CAUTIOUS)
def test_no_series_that_matters_is_left_out(name):
    ownership, result = follow(CAUTIOUS[name])
    found, observed = ownership.owners(result), observed_owners(CAUTIOUS[name])
    assert ((found == observed) | (found == SEVERAL) | (observed == NOBODY)).all()


@pytest.mark.parametrize("name", ESCAPES)
def test_a_value_that_leaves_torch_is_noticed(name):
    assert follow(ESCAPES[name])[0].escape
