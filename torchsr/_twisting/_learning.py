"""The gradient by which a twist of the user's own learns.

The twists along a path cancel, so the likelihood's own gradient by a twist is 0: a better twist
only makes the estimate less noisy. So the twist gets the gradient of contrastive twist learning
instead (Zhao and colleagues, 2024). It rises at the particles whose descendants do well, and falls
at those that it has favoured. That lowers KL(smoother ‖ twisted filter), summed over the steps.
"""

import contextlib

import torch
from torch import Tensor, nn

from torchsr._core import _graphs, _runtime, _seeds, _states, _torch_internals, _weights
from torchsr._core._data import Gaps
from torchsr._step._inspection import Scrutiny
from torchsr._step._laws import call
from torchsr._step._propagation import Propagation
from torchsr._step._task import Outcome, Task
from torchsr._twisting import _lineage


def is_trainable(task: Task) -> bool:
    """Whether the user's twist needs a gradient."""
    twist, device = task.look_ahead, task.laws.device
    if twist is None or not torch.is_grad_enabled():
        return False
    own = list(twist.parameters()) if isinstance(twist, nn.Module) else []
    if any(each is not None and each.requires_grad for each in (task.inputs, *own)):
        return True
    # A plain function can only be asked. If it or the model is at fault, the run will say so.
    gaps, parent = Gaps(False, True, True), task.y.new_empty((1, *task.y.shape[:-2], 0))
    first = Propagation(task.laws, None, None, Scrutiny(), task.step(0), None, gaps)
    unseen = _seeds.replaying(_seeds.position(device), device)
    with contextlib.suppress(Exception), _runtime.unvalidated, unseen:
        return twist(_states.each(Tensor.detach, first(parent, 1)[0]), first.step).requires_grad
    return False


def training_term(task: Task, run: Outcome) -> Tensor:
    """Zeros `[*batch]` that carry that gradient, from a `run` with a history.

    There is none for a twist that depends on what the model learns, whose gradient it would bias.
    """
    assert run.history is not None and task.table is not None
    particles, log_weights, ancestors, layout = run.history
    total = nothing = run.running.new_zeros(())
    if _torch_internals.transformed():
        return nothing
    log_weights, states = log_weights.detach(), layout.unpack(particles.detach())
    gains = _lineage.smoothed_log_weights(log_weights, ancestors).exp() - log_weights.exp()
    # A discounted gradient pulls the twist the opposite way, by about the share that it drops.
    gains = gains * (2 - getattr(task.resampler, "_discount", 1.0))
    is_on = task.table[..., 0] != 0
    with _seeds.RandomStream(task.seed, task.laws.device), _runtime.unvalidated:
        for index in range(task.y.shape[-2] - 1):
            x = _states.each(lambda part: part.unsqueeze(0), _states.at(states, index))
            log_twist = call("twist", index, task.look_ahead, x, task.step(index))[0]
            term = (gains[..., index] * _weights.score_term(log_twist)).sum(0)
            total = total + term.where(is_on[..., index], 0)
    learned = list(_graphs.trained_by({"model": task.laws.model}).values())
    if learned and total.requires_grad:
        shared = torch.autograd.grad(total.sum(), learned, retain_graph=True, allow_unused=True)
        if any(each is not None for each in shared):
            return nothing
    return total
