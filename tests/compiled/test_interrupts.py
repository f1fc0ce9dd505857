"""Wherever Ctrl-C lands in a trace, torch's modes stay as they were and the filter stays right."""

import contextlib
import itertools
import math
import sys

import pytest
import torch
from support import ModelM
from torch import nn
from torch.distributions import Distribution, Normal
from torch.overrides import _get_current_function_mode_stack

import torchsr
from torchsr._compiled._engine import CompiledEngine
from torchsr._core import _runtime, _seeds

Y = torch.tensor([1.0, 2.0])
# The functions in which a mode is set, unset, or set aside.
DELICATE = {"__enter__", "__exit__", "enter_context", "_pop_mode_temporarily", "set_depth"}


class Model(ModelM):
    def __init__(self):
        super().__init__()
        self.slope, self.noise = nn.Parameter(torch.tensor(0.9)), 1.0

    def transition(self, x, step):
        return Normal(self.slope * x + math.cos(step.t), self.noise)


def modes():
    return (
        torch._C._len_torch_dispatch_stack(),
        _get_current_function_mode_stack(),
        torch._C._get_torch_function_state(),
        repr(torch._C._dispatch_tls_local_include_set()),
        repr(torch._C._dispatch_tls_local_exclude_set()),
        (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        torch._C._is_fwd_grad_enabled(),
        (torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()),
        (vars(Distribution)["_validate_args"], _runtime.unvalidated.depth()),
        (_seeds.thread.generators, _seeds.thread.redirected_to, _seeds.thread.log),
    )


def interrupted(call, landed):
    """Raises where Python would handle a signal: as a function starts, or after a call into C.

    It takes the first delicate place in the planning that is not in `landed`, and adds it.
    """
    is_planning = False

    def profile(frame, event, argument):
        nonlocal is_planning
        if frame.f_code is CompiledEngine._planned.__code__ and event in ("call", "return"):
            is_planning = event == "call"
        if not is_planning or event not in ("call", "c_return"):
            return
        frames = frame, frame.f_back, frame.f_back.f_back
        if DELICATE.isdisjoint(each.f_code.co_name for each in frames[:2]):
            return
        place = event, *[(each.f_code, each.f_lasti) for each in frames]
        if place not in landed:
            landed.add(place)
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        call()
    except KeyboardInterrupt as interrupt:
        return interrupt
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize(
    ("setting", "proposal"),
    [
        (contextlib.nullcontext, None),
        (lambda: torch.device("cpu"), None),
        (torch.inference_mode, torchsr.proposals.LinearizedProposal()),
    ],
    ids=["training", "default device", "inference"],
)
def test_an_interrupt_leaves_the_modes_as_they_were(setting, proposal):
    pf = torchsr.ParticleFilter(Model(), 8, proposal=proposal)
    pf.compile(strict=True)
    outside, landed = modes(), set()
    with setting():
        expected, before = pf(Y, seed=0).log_likelihood, modes()
        for count in itertools.count(1):
            pf.model.noise = 1.0 + count
            interrupt = interrupted(lambda: pf(Y, seed=0), landed)
            assert modes() == before
            if interrupt is None:
                break
            del interrupt  # A context that its traceback held would exit now.
            assert modes() == before
        pf.model.noise = 1.0
        assert pf(Y, seed=0).log_likelihood == expected
    assert count > 50 and modes() == outside


def test_an_interrupt_in_the_model_takes_its_dummies_back():
    seen = []

    class Keeping(Model):
        def transition(self, x, step):
            seen.append(x)
            raise KeyboardInterrupt

    pf = torchsr.ParticleFilter(Keeping(), 8)
    pf.compile()
    with pytest.raises(KeyboardInterrupt):
        pf(Y)
    assert seen == []
