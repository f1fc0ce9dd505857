"""The compiled backward pass.

With one seed, a small change of a parameter changes no selection. So a pathwise gradient must equal
the finite difference of the compiled filter itself.
"""

import dataclasses
import math

import pytest
import torch
from support import (
    CLASSICAL,
    SCHEDULES,
    SR,
    ModelM,
    assert_mean,
    linear_problem,
    over,
    repeated,
    variant,
)
from torch import nn
from torch.distributions import (
    Categorical,
    Gamma,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Normal,
    StudentT,
)

import torchsr
from torchsr.distributions import AngleNormal
from torchsr.proposals import GaussianProposal, LinearizedProposal

NEVER = torchsr.SystematicResampler(0.0)


@pytest.fixture(autouse=True)
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def layers(gradient):
    return {
        "systematic": torchsr.SystematicResampler(0.6, gradient),
        "multinomial": torchsr.MultinomialResampler(1.0, gradient),
        **{name: SR(5, name, gradient=gradient) for name in SCHEDULES},
        **{f"{name}-reweight": SR(5, name, True, gradient=gradient) for name in SCHEDULES},
        "no redraws": SR(0, gradient=gradient),
        "triggered": SR(3, "cyclic", ess_threshold=0.4, gradient=gradient),
        "independent": torchsr.IndependentResampler(gradient=gradient),
        "auto": SR("auto", max_k=11, gradient=gradient),
        "auto-reweight": SR("auto", reweight=True, max_k=20, gradient=gradient),
    }


def compiled(model, size, layer=None, proposal=None, **options):
    pf = torchsr.ParticleFilter(model, size, layer, proposal, **options)
    pf.compile(strict=True)
    return pf


def loss_of(*results):
    """Some weighted sum of all the real numbers in them."""
    leaves = [x for x in torch.utils._pytree.tree_leaves(results) if x.is_floating_point()]
    return sum((x * torch.arange(1.0, x.numel() + 1).sin().view(x.shape)).sum() for x in leaves)


def everything(result):
    state = result.state
    summaries = result.mean, result.variance, result.log_likelihood_increments
    return loss_of(summaries, result.log_likelihood, state.particles, state.log_weights.exp())


def assert_finite_differences(loss, tensors, tolerance=1e-5):
    tensors = list(tensors)
    gradients = torch.autograd.grad(loss(), tensors)
    for tensor, gradient in zip(tensors, gradients, strict=True):
        direction, start, values = torch.randn_like(tensor), tensor.detach().clone(), []
        with torch.no_grad():
            for distance in (1e-7, -1e-7):
                tensor.copy_(start + distance * direction)
                values.append(loss())
            tensor.copy_(start)
        slope, expected = (gradient * direction).sum(), (values[0] - values[1]) / 2e-7
        assert slope.item() == pytest.approx(expected.item(), rel=tolerance, abs=1e-5)


class Walk(torchsr.StateSpaceModel):
    """`theta` `[*batch, 3]` holds the pull, the log of the step, and the log of the noise."""

    def __init__(self, theta):
        super().__init__()
        self.theta = theta

    def initial(self, step):
        return Normal(self.theta[..., :1], 1.0)

    def transition(self, x, step):
        return Normal(self.theta[..., :1] * x.sin(), self.theta[..., 1:2].exp())

    def observation(self, x, step):
        return Normal(x, self.theta[..., 2:].exp())


Y = torch.tensor([0.5, -0.4, math.nan, 1.2, 0.9]).double()


@over(layers("pathwise"))
@pytest.mark.parametrize(("size", "noise"), [(21, -1.0), (21, -5.0), (300, -2.0)])
def test_pathwise_gradients_of_every_layer(resampler, size, noise):
    theta = torch.tensor([[0.8, -0.2, noise], [0.5, 0.1, 0.0]], requires_grad=True)
    pf = compiled(Walk(theta), size, resampler)
    assert_finite_differences(lambda: everything(pf(repeated(Y, 2), seed=0)), [theta])


@over({name: layer for name, layer in layers("score").items() if layer.unbiased})
def test_score_gradients_agree_with_autograd_on_the_survivors(resampler):
    if getattr(resampler, "k", None) == 0:
        resampler = CLASSICAL["residual"](1.0)
    theta = torch.tensor([0.8, -0.2, -1.5], requires_grad=True)
    model, y = Walk(theta), Y.nan_to_num(0.1)
    result = compiled(model, 21, resampler)(y, history=True, seed=0)
    x, log_weights, means, total = None, torch.full((21,), -math.log(21)), [], 0
    for t in range(len(y)):
        ancestors, kept = result.history.ancestors[:, t], result.history.log_weights[:, t].detach()
        law = model.transition(x[ancestors], None) if t else model.initial(None)
        x = law.loc + law.scale * ((result.history.particles[:, t] - law.loc) / law.scale).detach()
        own = log_weights[ancestors] + model.observation(x, None).log_prob(y[t])[:, 0]
        log_weights = kept + own - own.detach()
        total, log_weights = total + log_weights.logsumexp(0), log_weights.log_softmax(0)
        means.append(log_weights.exp() @ x)
    ours = torch.autograd.grad(loss_of(result.log_likelihood, result.mean), theta)
    torch.testing.assert_close(ours, torch.autograd.grad(loss_of(total, torch.stack(means)), theta))


@over({name: layer for name, layer in layers("score").items() if not layer.unbiased})
def test_score_gradients_through_all_candidates_have_the_eager_law(resampler):
    def gradients(pf):
        result = pf(repeated(Y, len(theta)))
        losses = result.log_likelihood.sum(), result.mean[:, -1].sum()
        found = [torch.autograd.grad(loss, theta, retain_graph=True)[0] for loss in losses]
        found = torch.cat(found, 1).tanh()
        return torch.cat([found, found**2], 1)

    theta = torch.tensor([0.8, -0.2, -1.2]).repeat(4000, 1).requires_grad_()
    arguments = Walk(theta), 8, resampler
    assert_mean(gradients(compiled(*arguments)) - gradients(torchsr.ParticleFilter(*arguments)), 0)


@pytest.mark.parametrize("proposal", [None, "linearized", "gaussian"])
def test_full_matrices_gaps_data_and_proposals(proposal):
    model, y, inputs = linear_problem(learn=True)
    if proposal:
        proposal = LinearizedProposal() if proposal == "linearized" else GaussianProposal(2, 2, 3)
        for parameter in proposal.parameters():
            nn.init.normal_(parameter, std=0.1)
    y, inputs = torch.stack([y, y.flip(0)]).requires_grad_(), inputs.requires_grad_()
    pf = compiled(model, 9, SR(2, "cyclic", gradient="pathwise"), proposal)
    # The later calls replay a recipe in place of a trace.
    for _ in range(1 if proposal else 5):
        loss = lambda: everything(pf(y, inputs, seed=0))  # noqa: E731
        assert_finite_differences(loss, [*pf.parameters(), y, inputs])


def test_a_linearisation_is_differentiated_too():
    model = torchsr.models.RangeBearing(learn=True)
    y, pf = model.simulate(3, seed=0)[1].detach(), compiled(model, 9, NEVER, LinearizedProposal())
    for _ in range(4):
        assert_finite_differences(lambda: everything(pf(y, seed=0)), pf.parameters(), 1e-3)


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, unused, scale):
        ctx.save_for_backward(x, scale)
        return x * (2 * scale)

    @staticmethod
    def backward(ctx, gradient):
        x, scale = ctx.saved_tensors
        return gradient * 2 * scale, None, 2 * (gradient * x).sum()


def written(x, p):
    out = torch.zeros_like(x)
    out[..., 0] = p[0]
    out[..., 1] = x[..., 0] * p[1]
    out[..., 1] *= x[..., 1].cos()
    return out


TRANSITIONS = {
    "a constant and what was made from it": lambda x, p, step: (a := p[:2].exp()) * x + 2 * a.sin(),
    "rounding": lambda x, p, step: p[0] * (x * p[1]).floor() + x,
    "matrix": lambda x, p, step: nn.functional.linear(x, p[:4].view(2, 2), p[4:6]).tanh(),
    "written in place": lambda x, p, step: written(x, p),
    "own function": lambda x, p, step: Doubled.apply(x, 3, p[0]),
    "fixed indices": lambda x, p, step: (x * p[:2])[..., [1, 1]],
    "table by state": lambda x, p, step: x + p[(x > 0).long() + 2 * (x > 1)],
    "table by time": lambda x, p, step: x * p[step.t],
    "gather": lambda x, p, step: (x * p[:2]).gather(-1, (x > 0).long()),
    "inputs": lambda x, p, step: x * (step.inputs * p[:2]).exp().sum(-1, keepdim=True),
    "last observation": lambda x, p, step: x + p[:2] * step.previous_y.square(),
    "activations": lambda x, p, step: nn.functional.softplus(nn.functional.gelu(x * p[0]).relu()),
    "reductions": lambda x, p, step: (
        (z := x * p[:2]).softmax(-1) + z.amax(-1, True) + z.norm(dim=-1, keepdim=True)
    ),
    "log-sigmoid": lambda x, p, step: nn.functional.logsigmoid(x * p[0]),
    "embedding": lambda x, p, step: (
        x + nn.functional.embedding((x[..., 0] > 0).long(), p.view(3, 2))
    ),
    "layer norm": lambda x, p, step: nn.functional.layer_norm(x, [2], p[:2], p[2:4], eps=1.0),
    "solve": lambda x, p, step: torch.linalg.solve(
        p[:4].view(2, 2).tanh() + (2 + x * x).diag_embed(), x[..., None]
    )[..., 0],
    "distances": lambda x, p, step: torch.cdist(x[..., None, :], p[:4].view(2, 2))[..., 0, :],
    "gamma function": lambda x, p, step: (x * p[0]).lgamma() / 3,
    "Laplace": lambda x, p, step: step.sample(Laplace(x, p[0].exp())),
    "log-normal": lambda x, p, step: step.sample(LogNormal(x.tanh(), p[:2].exp() / 9)),
    "own noise": lambda x, p, step: x + p[0] * torch.randn(2) + torch.rand_like(x) * p[1],
}


@pytest.mark.filterwarnings("ignore:The gradient misses a jump")
@pytest.mark.parametrize("function", TRANSITIONS.values(), ids=TRANSITIONS)
@pytest.mark.parametrize("batch", [(), (2, 4)])
def test_operations(function, batch):
    p, y = torch.randn(6, requires_grad=True), torch.randn(*batch, 3, 2, requires_grad=True)
    inputs = torch.randn(*batch[1:], 3, 2, requires_grad=True)
    model = variant(
        initial=lambda step: Normal(step.inputs + p[5], 1.0),
        transition=lambda x, step: function(x, p, step),
        observation=lambda x, step: StudentT(2 + p[4].exp(), x, 2.0),
    )
    pf = compiled(model, 5, NEVER)
    assert_finite_differences(lambda: everything(pf(y, inputs, seed=0)), [p, y, inputs])


@pytest.mark.parametrize("shape", [0.05, 1.0, 30.0, 5000.0])
def test_gamma_draws_have_torchs_derivative(shape):
    shape = torch.full((200, 1), shape, requires_grad=True)
    model = variant(initial=lambda step: Gamma(shape, 1.0))
    draws = compiled(model, 1)(torch.full((200, 1, 1), math.nan)).mean[:, 0]
    expected = torch._standard_gamma_grad(shape.detach(), draws.detach())
    torch.testing.assert_close(
        torch.autograd.grad(draws.sum(), shape)[0], expected, rtol=3e-3, atol=0
    )


class Mixed(torchsr.StateSpaceModel):
    """A heading, a count and a rate."""

    def __init__(self):
        super().__init__()
        self.p = nn.Parameter(torch.tensor([0.3, 0.2, -0.1]))

    def initial(self, step):
        regime = Categorical(logits=torch.zeros(3))
        return {"regime": regime, "angle": AngleNormal(self.p[:1] + 2.5, 1.0), "rate": self.p[1:2]}

    def transition(self, x, step):
        angle = AngleNormal(x["angle"] + self.p[x["regime"]], self.p[1:2].exp())
        return {
            "regime": (x["regime"] + 1) % 3,
            "angle": angle,
            "rate": x["rate"] + x["angle"].cos(),
        }

    def observation(self, x, step):
        return NegativeBinomial(x["rate"].exp() + 1, logits=self.p[2])


def test_named_states_angles_history_and_expectations():
    pf = compiled(Mixed(), 19, torchsr.SystematicResampler(1.0, "pathwise"))

    def loss():
        expect = lambda x: x["rate"] * x["regime"]  # noqa: E731
        result = pf(repeated([1.0, 0.0, 3.0], 2), seed=0, history=True, expect=expect)
        history = result.history
        more = result.expectation, history.particles, history.log_weights
        return everything(result) + loss_of(more)

    assert_finite_differences(loss, pf.parameters())


@over({name: layers("score")[name] for name in ("systematic", "cyclic", "auto", "auto-reweight")})
@pytest.mark.parametrize("kind", [Mixed, Walk])
def test_a_run_in_pieces_has_the_gradient_of_the_whole(resampler, kind):
    model = Mixed() if kind is Mixed else Walk(nn.Parameter(torch.tensor([0.8, -0.2, -3.0])))
    pf, y = compiled(model, 19, resampler), repeated([1.0, 0.0, math.nan, 3.0], 2)
    state, buffer = None, torch.empty(2, 1)
    for y_t in y.unbind(1):
        state = pf.step(buffer.copy_(y_t), state, seed=0)
    found = [
        torch.autograd.grad(loss_of(last.log_likelihood, last.mean), [*pf.parameters()])
        for last in (state, pf(y, seed=0).state)
    ]
    torch.testing.assert_close(*found)


def test_the_gradient_reaches_whatever_made_the_first_state():
    pf = compiled(ModelM(), 12, SR(3, gradient="pathwise"))
    state, shift = pf.step([0.3], seed=0), torch.randn(12, 2, requires_grad=True)

    def loss():
        moved = state.particles + shift[:, :1], state.log_weights + shift[:, 1]
        start = dataclasses.replace(state, particles=moved[0], log_weights=moved[1])
        return everything(pf([1.0, 2.0], state=start, seed=0))

    assert_finite_differences(loss, [shift])


def test_unchanged_parameters_threads_and_float32_give_the_same_gradient():
    def gradient():
        return torch.autograd.grad(pf(repeated(Y, 40), seed=0).log_likelihood.sum(), theta)[0]

    theta = nn.Parameter(torch.tensor([0.8, -0.2, -1.0], dtype=torch.float32))
    pf = compiled(Walk(theta), 300, SR(5))
    first = gradient()
    assert first.dtype == torch.float32
    torch.set_num_threads(3)
    try:
        assert all(torch.equal(gradient(), first) for _ in range(5))
    finally:
        torch.set_num_threads(1)


def test_calls_with_and_without_a_gradient_may_alternate():
    mu = torch.zeros(200, 1, requires_grad=True)
    pf, y = compiled(ModelM(mu), 300), repeated([1.0, 2.0], 200)
    for _ in range(3):
        with torch.no_grad():
            plain = pf(y, seed=0)
        result = pf(y, seed=0)
        assert_mean(torch.autograd.grad(result.log_likelihood.sum(), mu)[0], 0.8)
        with torch.inference_mode():
            assert torch.equal(pf(y, seed=0).mean, plain.mean)
    torch.testing.assert_close(result.mean, plain.mean)


def test_no_hook_of_the_users_sees_the_trace():
    raw, seen = torch.zeros(3, requires_grad=True), []
    theta = raw * 1
    theta.retain_grad()
    for tensor in (raw, theta):
        tensor.register_hook(seen.append)
    result = compiled(Walk(theta), 5)(Y)
    assert not seen
    result.log_likelihood.backward()
    assert len(seen) == 2
    assert torch.equal(theta.grad, raw.grad)


def test_a_second_derivative_is_the_eager_engines():
    def derivatives(engine, create_graph=True):
        raw = torch.tensor([0.8, -0.2, -1.0], requires_grad=True)
        # One of the model's tensors is made from another.
        theta = 1 * raw
        model = variant(
            raw[:1] + theta[0], observation=lambda x, step: Normal(x, theta[2].exp() + raw[1])
        )
        pf = engine(model, 30, SR(2, reweight=True))
        total = pf(Y, seed=0).log_likelihood
        (first,) = torch.autograd.grad(total, raw, create_graph=create_graph)
        return first, torch.autograd.grad(first.sum(), raw)[0] if create_graph else None

    first, second = derivatives(compiled)
    torch.testing.assert_close(first, derivatives(compiled, False)[0])
    torch.testing.assert_close(second, derivatives(torchsr.ParticleFilter)[1])


def test_a_vectorised_jacobian_is_the_plain_one():
    def means(theta):
        return compiled(Walk(theta), 10)(Y, seed=0).mean

    theta, jacobian = torch.tensor([0.8, -0.2, -1.0]), torch.autograd.functional.jacobian
    expected = jacobian(means, theta)
    torch.testing.assert_close(jacobian(means, theta, vectorize=True), expected)
    found = means(theta.requires_grad_())
    rows = torch.vmap(lambda row: torch.autograd.grad(found, theta, row[:, None])[0])(torch.eye(5))
    torch.testing.assert_close(rows, expected[:, 0])


def test_second_derivatives_that_the_second_run_cannot_give_are_errors():
    mu, scale = torch.zeros(1, requires_grad=True), 1.0
    pf = compiled(variant(mu, transition=lambda x, step: Normal(x, scale)), 5)
    resumed, whole = pf([2.0], state=pf.step([1.0])), pf([1.0, 2.0])
    with pytest.raises(RuntimeError, match="through its particles"):
        torch.autograd.grad(resumed.log_likelihood, mu, create_graph=True)
    scale = 2.0
    with pytest.raises(RuntimeError, match="has changed since the call"):
        torch.autograd.grad(whole.log_likelihood, mu, create_graph=True)


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda context, p: p.clone())
    backward = staticmethod(lambda context, gradient: -gradient)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda p: p * p * p.detach(), 18),
        (lambda p: p + torch.no_grad()(torch.exp)(p), 1),
        (lambda p: p + (2 * p).detach_(), 1),
        (lambda p: Reversed.apply(2 * p), -2),
    ],
)
def test_a_replayed_step_has_the_graph_of_a_traced_one(function, slope):
    p = torch.tensor([3.0], requires_grad=True)
    pf = compiled(variant(transition=lambda x, step: 0 * x + function(p)), 3)
    for _ in range(6):
        assert torch.autograd.grad(pf([None, None]).mean[1], p)[0].item() == pytest.approx(slope)


@pytest.mark.parametrize("on_a_module", [False, True])
def test_a_gradient_that_cannot_be_compiled_says_so_and_is_right(on_a_module):
    mu, layer = torch.zeros(300, 1, requires_grad=True), nn.Identity()
    layer.register_full_backward_hook(lambda *_: None)

    def transition(x, step):
        if on_a_module:
            return Normal(layer(x), 1.0)
        x.register_hook(lambda gradient: gradient)
        return Normal(x, 1.0)

    pf = torchsr.ParticleFilter(variant(mu, transition=transition), 300)
    pf.compile()
    with pytest.warns(UserWarning, match="registers a hook"):
        result = pf(repeated([1.0, 2.0], 300))
    assert_mean(torch.autograd.grad(result.log_likelihood.sum(), mu)[0], 0.8)
