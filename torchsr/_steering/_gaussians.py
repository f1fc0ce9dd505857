"""Reads a model's prior and observation as Gaussians, each with a mean and a factor."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
)

from torchsr._core import _states
from torchsr._core._states import UNNAMED, State
from torchsr._scoring._angles import AngleNormal
from torchsr._scoring._gaussian import TrustedNormal, apply
from torchsr._step import _noise, _shapes, _streams
from torchsr._step._context import Step


def bare(law: Any) -> Any:
    """The law inside `Independent`, subclassed or not."""
    while isinstance(law, Independent):
        law = law.base_dist
    return law


def moments(user: nn.Module, role: str, law: Any) -> tuple[Tensor, Tensor]:
    """A Gaussian's mean `[..., D]` and factor `[..., D, D]`. A subclass is asked for its own."""
    inner = bare(law)
    if not isinstance(inner, Normal | MultivariateNormal | LowRankMultivariateNormal):
        kind = type(inner).__name__ if isinstance(inner, Distribution) else "a function"
        kind = "a tuple with other laws in it" if _streams.are_several(law) else kind
        raise TypeError(
            f"{type(user).__name__} needs a Normal or MultivariateNormal {role}, not {kind}. "
            "Write a proposal `(prior, x, y, step) -> Distribution`."
        )
    if type(law) is AngleNormal or _noise.is_plain_gaussian(law):
        return _noise.mean_and_factor(law)
    if isinstance(inner, Normal):
        return torch.atleast_1d(law.mean), torch.atleast_1d(law.stddev).diag_embed()
    return law.mean, inner.scale_tril


class GaussianPrior:
    """A prior's random entries end to end, as `mean + factor @ noise`.

    Attributes:
        mean: `[M, *batch, D]`, with M = 1 at the first step.
        factor: `[..., D, D]`, which may be singular.
    """

    def __init__(self, user: nn.Module, prior: Any, x: State | None, y: Tensor) -> None:
        self._parts, self._moments = _states.entries(prior), {}
        for name, part in self._parts.items():
            if isinstance(bare(part), AngleNormal):
                raise TypeError(
                    f"{type(user).__name__} cannot propose wrapped angles. Let the state's angle "
                    "run freely under a Normal, and keep AngleNormal for the observation."
                )
            if not isinstance(part, Tensor):
                role = "prior" if name == UNNAMED else f"prior for {name!r}"
                mean, factor = moments(user, role, part)
                self._moments[name] = mean.to(y.dtype), factor.to(y.dtype)
        means, factors = zip(*self._moments.values(), strict=True)
        if x is None:
            given = [part for part in self._parts.values() if isinstance(part, Tensor)]
            shapes = (each.shape[:-1] for each in (y[None], *means, *given))
            leading = torch.broadcast_shapes(*shapes)
        else:
            leading = _states.first(x).shape[:-1]
        expanded = [mean.expand(*leading, -1) for mean in means]
        self.mean = torch.cat(expanded, -1) if len(means) > 1 else expanded[0]
        self.factor = _noise.block_diagonal(factors)
        self._sizes = [mean.shape[-1] for mean in means]

    def state(self, point: Tensor) -> State:
        """The whole state whose random entries are `point` `[..., D]`."""
        if UNNAMED in self._parts:
            return point
        random = dict(zip(self._moments, point.split(self._sizes, -1), strict=True))
        return {
            name: random[name] if name in random else _like(part, point)
            for name, part in self._parts.items()
        }

    def steered(self, shift: Tensor, root: Tensor) -> Any:
        """The proposal under which the noise is N(shift, root rootᵀ).

        Entries are drawn one by one, so each of several gets its marginal.
        """
        laws: dict[str, Distribution] = {}
        start = 0
        for name, (mean, factor) in self._moments.items():
            own_shift, own_root, size = shift, root, mean.shape[-1]
            if len(self._moments) > 1:
                own_shift, rows = (
                    shift.narrow(-1, start, size),
                    root.narrow(-2, start, size).double(),
                )
                own_root = torch.linalg.cholesky_ex(rows @ rows.mT).L.to(root.dtype)
            start += size
            if _noise.is_plain_gaussian(prior := self._parts[name]):
                laws[name] = _noise.Steered(prior, mean, factor, own_shift, own_root)
            else:
                laws[name] = TrustedNormal(mean + apply(factor, own_shift), factor @ own_root)
        return _states.from_entries(laws)

    def observation(self, point: Tensor, y: Tensor, step: Step) -> Any:
        """What the model's `observation` returns at `point`. Several Gaussians become one."""
        law = step.model.observation(self.state(point), step)
        form = point.shape[:-1], y.dim() - 1, y.shape[-1]
        if _streams.are_several(law):
            return _streams.as_one_gaussian(_streams.checked(law, step.t, *form)) or law
        if isinstance(law, Distribution) or not callable(law):
            _shapes.law_shape("observation", step.t, law, *form)
        return law


def _like(entry: Tensor, point: Tensor) -> Tensor:
    entry = entry.to(point.dtype) if entry.is_floating_point() else entry
    return torch.atleast_1d(entry).expand(*point.shape[:-1], -1)
