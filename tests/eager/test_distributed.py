import os
import sys

import torch
import torch.distributed as dist
from support import SR
from torch.distributions import Bernoulli, Normal
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_leaves, tree_map

import torchsr
from torchsr.models import StochasticVolatility
from torchsr.proposals import GaussianProposal


def new_filter():
    torch.manual_seed(0)
    return torchsr.ParticleFilter(
        StochasticVolatility(learn=True), 20, SR(3), GaussianProposal(1, 1)
    )


class Jumping(torchsr.StateSpaceModel):
    """A named state, with a parameter that only a discrete draw depends on."""

    def __init__(self):
        super().__init__()
        self.logit, self.size = (torch.nn.Parameter(torch.tensor(v)) for v in (0.0, 1.0))

    def initial(self, step):
        return {"level": Normal(0.0, 1.0), "jumps": torch.tensor([0])}

    def transition(self, x, step):
        jump = step.sample(Bernoulli(logits=self.logit))
        level = Normal(x["level"] + self.size * jump, 0.5)
        return {"level": level, "jumps": x["jumps"] + jump.long()}

    def observation(self, x, step):
        return Normal(x["level"], 1.0)


def named_filter():
    return torchsr.ParticleFilter(Jumping(), 20, SR(3))


CASES = [(build, search) for build in (new_filter, named_filter) for search in (False, True)]


def gradients(pf, rank):
    """Two iterations, since DDP's faults often show only in the second."""
    for _ in range(2):
        pf.zero_grad()
        pf([1.0 + rank, None, -0.5], seed=rank).log_likelihood.backward()
    return [parameter.grad for parameter in pf.parameters()]


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    held = [
        gradients(DistributedDataParallel(build(), find_unused_parameters=search), rank)
        for build, search in CASES
    ]
    torch.save(held, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def test_both_processes_hold_the_mean_gradient(tmp_path):
    torch.multiprocessing.spawn(worker, (tmp_path,), nprocs=2)
    expected = []
    for build, _ in CASES:
        first, second = (gradients(build(), rank) for rank in (0, 1))
        assert not torch.equal(first[0], second[0])
        expected.append([(a + b) / 2 for a, b in zip(first, second, strict=True)])
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


def test_results_are_pytrees():
    result = new_filter()([1.0, 2.0], history=True)
    assert any(leaf is result.state.particles for leaf in tree_leaves(result))
    doubled = tree_map(lambda tensor: 2 * tensor, result)
    assert torch.equal(doubled.history.particles, 2 * result.history.particles)
    assert doubled.state.t == 1 and doubled.expectation is None
