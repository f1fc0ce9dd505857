"""How often a model's methods are called and on what, and the auxiliary filter's use of them."""

import math

import numpy as np
import pytest
import torch
from support import M_LOG_LIKELIHOOD, SR, UNBIASED, repeated, variant
from test_headings import MOVES, WEST, compass
from test_named_states import assert_enumerated
from test_simulators import WAYS
from torch.distributions import Normal
from user_models import Switching, assert_unbiased

from torchsr import AuxiliaryParticleFilter, ParticleFilter


def test_a_recurrent_network_costs_n_rows_a_step_under_the_cyclic_schedule():
    cell, rows = torch.nn.GRUCell(1, 3), []

    def transition(x, step):
        rows.append(x["z"].shape[:-1].numel())
        memory = cell(x["z"].reshape(-1, 1), x["h"].reshape(-1, 3)).view(x["h"].shape)
        return {"h": memory, "z": Normal(memory[..., :1], 1.0)}

    model = variant(
        initial=lambda step: {"h": torch.zeros(3), "z": Normal(0.0, 1.0)},
        transition=transition,
        observation=lambda x, step: Normal(x["z"], 1.0),
    )
    result = ParticleFilter(model, 10, SR(5, "cyclic"))(torch.randn(2, 4, 1), history=True)
    assert rows == [10 * 2] * 3
    x, parents = result.history.particles, result.history.ancestors[:, 0, 3]
    expected = cell(x["z"][parents, 0, 2], x["h"][parents, 0, 2])
    torch.testing.assert_close(x["h"][:, 0, 3], expected)


def test_a_function_is_not_asked_about_an_empty_step():
    asked = []

    def observation(x, step):
        return lambda y: asked.append((step.t, y.isnan().tolist())) or -x.square().sum(-1)

    ParticleFilter(variant(observation=observation), 4)([[1, None], [None, None], [1, 2]])
    assert asked == [(0, [False, True]), (2, [False, False])]


def look_ahead(x, y, step):
    return Normal(0.8 * x["level"], 1.0 + x["regime"]).log_prob(y).sum(-1)


@pytest.mark.parametrize("look_ahead", [None, look_ahead])
@pytest.mark.parametrize("layer", ["systematic", "cyclic-reweight"])
def test_the_auxiliary_filter_on_a_named_state(layer, look_ahead):
    pf = AuxiliaryParticleFilter(Switching(), 6, UNBIASED[layer], look_ahead=look_ahead)
    assert_enumerated(pf(repeated(Switching.Y, 3000)))


FUNCTION = {"observation": lambda x, step: lambda y: Normal(x, 1.0).log_prob(y).sum(-1)}


@pytest.mark.parametrize("methods", [WAYS["substeps"], WAYS["randn of one"], FUNCTION])
def test_the_auxiliary_filter_on_simulators_and_functions(methods):
    pf = AuxiliaryParticleFilter(variant(**methods), 4, UNBIASED["systematic"])
    result = pf(repeated([1.0, 2.0], 4000))
    assert_unbiased(result, M_LOG_LIKELIHOOD, (result.state.mean, 1.4))


@pytest.mark.parametrize("fails", [False, True])
def test_following_a_heading_leaves_no_mode_behind(fails):
    def transition(x, step):
        moved = MOVES["joined"](x, step)
        return moved[..., 5] if fails else moved

    pf = ParticleFilter(compass(transition), 50)
    if fails:
        with pytest.raises(IndexError, match="`transition` failed at step 1"):
            pf(WEST)
    else:
        assert pf.double()(WEST).mean[-1, 1].abs() > math.pi - 0.5
    assert not torch._C._is_torch_function_mode_enabled()


@pytest.mark.parametrize(
    ("generator", "draw"),
    [
        (None, lambda generator, shape: np.random.randn(*shape)),
        (np.random.default_rng(0), lambda generator, shape: generator.normal(size=shape)),
        (torch.Generator(), lambda generator, shape: torch.randn(shape, generator=generator)),
    ],
)
def test_other_generators_give_the_cyclic_schedule_no_copies(generator, draw):
    model = variant(transition=lambda x, step: x + torch.as_tensor(draw(generator, x.shape)))
    model.generator = generator
    result = ParticleFilter(model, 8, SR(3, "cyclic"))([1.0, 2.0, 0.0], history=True)
    counted = [len(particles.unique()) for particles in result.history.particles.unbind(-2)]
    assert counted == result.distinct.tolist()
