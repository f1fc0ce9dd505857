"""What only the compiled engine does with loops, and with parameters on some batch axes."""

import math

import pytest
import torch
from support import assert_mean, repeated, variant
from torch.distributions import Binomial, Normal, Poisson

import torchsr
from torchsr._compiled.code import _kernel


def compiled(model, size):
    pf = torchsr.ParticleFilter(model, size)
    pf.compile(strict=True)
    return pf


def test_every_count_runs_the_same_kernels(monkeypatch):
    kernels, build = set(), _kernel.compiled
    monkeypatch.setattr(_kernel, "compiled", lambda text: kernels.add(text) or build(text))
    rate, table, sizes = torch.tensor(0.01, requires_grad=True), torch.rand(9000), []

    for count in (2, 7, 3000):

        def transition(x, step, count=count):
            def body(x, i):
                drift = table[step.t * count + i] * math.cos(i / 7) + table[2 * i : 2 * i + 2].sum()
                return step.sample(Normal(x + rate * drift, 0.01)) + step.sample(Poisson(rate))

            return step.repeat(body, x, count)

        compiled(variant(transition=transition), 20)([0.0, 1.0, 2.0]).log_likelihood.backward()
        sizes.append(len(kernels))
    assert sizes[0] == sizes[-1] > 0


def test_a_plain_loop_of_sixty_discrete_draws_and_its_gradient():
    def transition(alive, step):
        for _ in range(60):
            alive = alive - step.sample(Binomial(alive, -torch.expm1(-rate / 60 + 0 * alive)))
        return alive

    def exact(rate):
        n = torch.arange(81.0)
        return (Binomial(80, (-rate).exp()).log_prob(n) + Normal(n, 3.0).log_prob(y[1])).logsumexp(
            0
        )

    y, rate = torch.tensor([math.nan, 42.0]), torch.full((200, 1), 0.5, requires_grad=True)
    model = variant(
        initial=lambda step: torch.full((1,), 80.0),
        transition=transition,
        observation=lambda x, step: Normal(x, 3.0),
    )
    one = torch.tensor(0.5, requires_grad=True)
    ratios = (compiled(model, 300)(repeated(y, 200)).log_likelihood - exact(one).detach()).exp()
    assert_mean(ratios, 1.0)
    assert_mean(torch.autograd.grad(ratios.sum(), rate)[0], torch.autograd.grad(exact(one), one)[0])


def test_training_replays_a_loop_with_each_new_value():
    def transition(x, step):
        return step.repeat(lambda x, i: x + (theta.exp() * x).sin() * table[i], x, 4)

    theta, table = torch.tensor([0.1], requires_grad=True), torch.rand(4)
    model = variant(initial=lambda step: theta + 1, transition=transition)
    filters = compiled(model, 3), torchsr.ParticleFilter(model, 3)
    for _ in range(7):
        found = [torch.autograd.grad(pf([0.2, 0.7, 1.5]).log_likelihood, theta) for pf in filters]
        torch.testing.assert_close(*found)
        with torch.no_grad():
            theta += 0.1


@pytest.mark.parametrize("shape", [(4,), (3, 1), (2, 1, 4), (3, 4), (2, 3, 4), (2, 1, 1)])
@pytest.mark.parametrize("inputs_batch", [(), (4,)])
def test_a_parameter_may_broadcast_over_some_batch_axes(shape, inputs_batch):
    def transition(x, step):
        drift = (weights * step.inputs).sum(-1, keepdim=True).tanh()
        x = step.repeat(lambda x, i: x.cos() * weights[..., i, None] + drift, x, 3)
        return (matrix @ (x * matrix[..., 0] * step.inputs[..., :2])[..., None])[..., 0]

    def filtered(pf):
        result = pf(y, inputs)
        loss = (result.log_likelihood * shares).sum()
        return result.mean, *torch.autograd.grad(loss, [weights, matrix])

    weights, matrix = (torch.randn(*shape, *own).double().requires_grad_() for own in ([5], [2, 2]))
    y, inputs = torch.randn(2, 3, 4, 3, 2).double(), torch.randn(*inputs_batch, 3, 5).double()
    model = variant(initial=lambda step: weights[..., :2], transition=transition).double()
    shares = torch.rand(2, 3, 4)
    torch.testing.assert_close(
        filtered(compiled(model, 5)), filtered(torchsr.ParticleFilter(model, 5))
    )
