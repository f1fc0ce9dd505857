"""The Kalman filter and smoother in square-root form, as rotations of standard noise.

A covariance is held as `root @ root.mT + excess`. Each step rotates the noises behind the
observation and the state until their joint root is triangular (the array algorithm of Kailath,
Sayed and Hassibi, Linear Estimation, 2000, chapter 12), so no variance is ever subtracted.

A QR decomposition has no derivative where a root is singular. So the rotation counts as a
constant, which leaves the covariance right for any nearby parameters, though no longer
triangular. What spills over is zero in value, and `excess` carries it on for its derivatives.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Affine(NamedTuple):
    """`matrix @ x + offset + noise`. Tensors are float64, and vectors are columns `[..., D, 1]`."""

    matrix: Tensor
    offset: Tensor
    root: Tensor
    excess: Tensor | None = None


class Belief(NamedTuple):
    """A Gaussian over the state. It has an `excess` only if derivatives are wanted."""

    mean: Tensor
    root: Tensor
    excess: Tensor | None

    def covariance(self) -> Tensor:
        square = self.root @ self.root.mT
        return square if self.excess is None else square + self.excess


class Update(NamedTuple):
    """One step's outcome.

    Attributes:
        surprise: the innovation in standard units, `[*batch, Dy, 1]`.
        spread: its triangular root before that, `[*batch, Dy, Dy]`.
        rotation: the last state's noise, in terms of the surprise, the new state's noise, and
            noise that nothing later depends on.
        response, carry: how the surprise, and the new state's noise and excess, respond to the
            last state's noise and excess. Only for the smoother's derivatives.
    """

    belief: Belief
    surprise: Tensor
    spread: Tensor
    rotation: Tensor | None = None
    response: Tensor | None = None
    carry: Tensor | None = None


def masked(sensor: Affine, missing: Tensor) -> Affine:
    """Each `missing` coordinate becomes a standard normal that says nothing of the state."""
    hidden = missing.unsqueeze(-1)
    matrix, offset, root = (torch.where(hidden, 0, part) for part in sensor[:3])
    root = torch.cat([root, missing.diag_embed().expand(*root.shape[:-1], -1)], -1)
    excess = None if sensor.excess is None else torch.where(hidden | hidden.mT, 0, sensor.excess)
    return Affine(matrix, offset, root, excess)


def stopped(motion: Affine, ended: Tensor) -> Affine:
    """The series that have `ended` `[*batch]` stay where they are."""
    still = ended[..., None, None]
    offset, root = (torch.where(still, 0, part) for part in motion[1:3])
    excess = None if motion.excess is None else torch.where(still, 0, motion.excess)
    return Affine(torch.where(still, _identity(motion.matrix), motion.matrix), offset, root, excess)


def update(last: Belief, motion: Affine, sensor: Affine, y: Tensor, smoothing: bool) -> Update:
    """Move `last` on by one step, and condition it on `y` `[*batch, Dy, 1]`."""
    mean = motion.matrix @ last.mean + motion.offset
    innovation = y - (sensor.matrix @ mean + sensor.offset)
    batch, dx, dy, before = y.shape[:-2], mean.shape[-2], y.shape[-2], last.root.shape[-1]
    ahead = torch.cat([motion.matrix @ last.root, motion.root.expand(*batch, -1, -1)], -1)
    seen = torch.cat([sensor.matrix @ ahead, sensor.root.expand(*batch, -1, -1)], -1)
    joint = torch.cat([seen, torch.nn.functional.pad(ahead, (0, sensor.root.shape[-1]))], -2)
    rotates = smoothing or last.excess is not None
    rotation, upper = torch.linalg.qr(joint.detach().mT, "complete" if rotates else "r")
    lower = upper.mT
    spread, history = lower[..., :dy, :dy], rotation[..., :before, :] if smoothing else None
    if last.excess is None:
        surprise = _solve(spread, innovation)
        belief = Belief(mean + lower[..., dy:, :dy] @ surprise, lower[..., dy:, dy : dy + dx], None)
        return Update(belief, surprise, spread, history)

    # The same again, with nothing taken to be triangular.
    seen, ahead = (lower + derivatives_of(joint) @ rotation).split([dy, dx], -2)
    excess = _plus(motion.matrix @ last.excess @ motion.matrix.mT, motion.excess)
    shared = sensor.matrix @ excess
    seen_excess = _plus(shared @ sensor.matrix.mT, sensor.excess)
    # Whitened first, since the innovation's own covariance may be too ill-conditioned to form.
    whiten = _solve(spread, _identity(spread))
    white = whiten @ seen
    correction = torch.linalg.cholesky_ex(white @ white.mT + whiten @ seen_excess @ whiten.mT).L
    whiten = _solve(correction, whiten)
    white, surprise, shared = whiten @ seen, whiten @ innovation, whiten @ shared
    gain = ahead @ white.mT + shared.mT
    left = ahead - gain @ white
    root = lower[..., dy:, dy : dy + dx] + derivatives_of(left[..., dy : dy + dx])
    spilled = derivatives_of(left).index_fill(-1, torch.arange(dy, dy + dx, device=y.device), 0)
    weights = gain @ whiten
    kept = _identity(root) - weights @ sensor.matrix
    excess = spilled @ spilled.mT + kept @ excess @ kept.mT
    if sensor.excess is not None:
        excess = excess + weights @ sensor.excess @ weights.mT
    found = Update(Belief(mean + gain @ surprise, root, excess), surprise, spread @ correction)
    if history is None:
        return found
    response = torch.cat([white @ history.mT, whiten @ sensor.matrix @ motion.matrix], -1)
    zeros = history.new_zeros((*batch, dx, before))
    columns = torch.cat([history[..., dy : dy + dx].mT, spilled @ history.mT], -2)
    carry = torch.cat([columns, torch.cat([zeros, kept @ motion.matrix], -2)], -1)
    return found._replace(rotation=history, response=response, carry=carry)


def predicted(last: Belief, motion: Affine, sensor: Affine) -> Tensor:
    """The means and the variances `[*batch, 2, Dx + Dy]` of the next state and its observation."""
    mean, batch = motion.matrix @ last.mean + motion.offset, last.mean.shape[:-2]
    ahead = torch.cat([motion.matrix @ last.root, motion.root.expand(*batch, -1, -1)], -1)
    seen = (sensor.matrix @ ahead).square().sum(-1) + sensor.root.square().sum(-1)
    means = torch.cat([mean, sensor.matrix @ mean + sensor.offset], -2).squeeze(-1)
    return torch.stack([means, torch.cat([ahead.square().sum(-1), seen], -1)], -2)


def log_density(surprise: Tensor, pivots: Tensor, observed: Tensor) -> Tensor:
    """Of the `observed` coordinates of each step's innovation. Arguments are `[..., Dy]`."""
    terms = surprise.square() / 2 + pivots.abs().log() + math.log(math.tau) / 2
    return -terms.where(observed, 0).sum(-1)


def smoothed(updates: Sequence[Update]) -> list[tuple[Tensor, Tensor]]:
    """Each state's mean and covariance given all observations.

    The rotations are undone one by one, on the law of each state's standard noise. Unlike the
    smoother of Rauch, Tung and Striebel, this inverts nothing, so singular states need no care.
    """
    last = updates[-1].belief
    centre, root = torch.zeros_like(last.mean), _identity(last.root).expand(last.root.shape)
    moments = [(last.mean.detach(), last.covariance().detach())]
    for earlier, later in zip(updates[-2::-1], updates[:0:-1], strict=True):
        assert later.rotation is not None
        dy, dx = later.surprise.shape[-2], root.shape[-1]
        observed, passed, free = later.rotation.tensor_split([dy, dy + dx], -1)
        centre = observed @ later.surprise.detach() + passed @ centre
        root = torch.linalg.qr(torch.cat([passed @ root, free], -1).mT, "r").R.mT
        mean, scale = earlier.belief.mean.detach(), earlier.belief.root.detach()
        moments.append((mean + scale @ centre, (spread := scale @ root) @ spread.mT))
    if last.excess is not None:
        moments = [
            (mean + derivatives_of(twin_mean), cov + derivatives_of(twin_cov))
            for (mean, cov), (twin_mean, twin_cov) in zip(moments, _adjoint(updates), strict=True)
        ]
    return moments[::-1]


def _adjoint(updates: Sequence[Update]) -> list[tuple[Tensor, Tensor]]:
    """The smoothed moments, last first, by Bryson and Frazier's recursion on noise and excess.

    It is smooth in the parameters, but subtracts variances, so only its derivatives are used.
    """
    last = updates[-1].belief
    size = 2 * last.mean.shape[-2]
    score, information = last.mean.new_zeros(size, 1), last.mean.new_zeros(size, size)
    moments = [(last.mean, last.covariance())]
    for earlier, later in zip(updates[-2::-1], updates[:0:-1], strict=True):
        belief, response, carry = earlier.belief, later.response, later.carry
        assert response is not None and carry is not None and belief.excess is not None
        score = response.mT @ later.surprise + carry.mT @ score
        information = response.mT @ response + carry.mT @ information @ carry
        both = torch.cat([belief.root, belief.excess], -1)
        explained = both @ information @ both.mT
        moments.append((belief.mean + both @ score, belief.covariance() - explained))
    return moments


def derivatives_of(tensor: Tensor) -> Tensor:
    """A zero that has the derivatives of `tensor`."""
    return tensor - tensor.detach()


def _plus(tensor: Tensor, other: Tensor | None) -> Tensor:
    return tensor if other is None else tensor + other


def _solve(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
