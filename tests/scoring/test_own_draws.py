"""The library's own samplers, under each way in which the eager engine runs a model."""

import concurrent.futures

import pytest
import torch
from support import SR, variant
from torch.distributions import VonMises

import torchsr
from torchsr.distributions import CensoredNormal, EulerMultinomial, RoundedNormal, TruncatedNormal

LAWS = {
    "truncated": lambda x, s: TruncatedNormal(x, s, -1, 2),
    "censored": lambda x, s: CensoredNormal(x, s, high=0.5),
    "rounded": RoundedNormal,
    "exits": lambda x, s: EulerMultinomial(3, x.exp(), s),
    "von Mises": VonMises,
}
each_law = pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)


def log_likelihood(law, s, size=12):
    model = variant(transition=lambda x, step: law(x * s, s))
    pf = torchsr.ParticleFilter(model, size, SR(6, "cyclic")).double()
    return pf([0.3, 1.0, 0.2], seed=0).log_likelihood


@each_law
def test_forward_and_reverse_mode_agree(law):
    s = torch.tensor([0.7], dtype=torch.float64, requires_grad=True)
    (reverse,) = torch.autograd.grad(log_likelihood(law, s), s)
    forward = torch.func.jacfwd(lambda s: log_likelihood(law, s))(s.detach())
    torch.testing.assert_close(forward, reverse)


@each_law
def test_a_seed_holds_in_another_thread(law):
    s, before = torch.tensor([0.7], dtype=torch.float64), torch.get_rng_state()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        found = pool.submit(log_likelihood, law, s).result()
    assert found == log_likelihood(law, s) and torch.equal(before, torch.get_rng_state())
