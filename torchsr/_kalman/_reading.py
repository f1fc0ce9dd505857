"""Extracts each step's matrices from a model's methods, or says why the model is not linear."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution

from torchsr._core import _checks, _states, _values
from torchsr._core._errors import ModelFault
from torchsr._core._states import UNNAMED, Layout, State
from torchsr._kalman._affinity import AFFINE, Affinity
from torchsr._kalman._recursions import Affine
from torchsr._kalman._resuming import Integers, Origin
from torchsr._scoring import _angles, _kinds, _validity
from torchsr._scoring._gaussian import unwrap
from torchsr._step import _noise, _shapes
from torchsr._step._context import Step
from torchsr._step._inspection import fault, parameter_complaint
from torchsr._step._laws import Laws, SharedDraws
from torchsr.models import LinearGaussian

# A matrix's columns are differences of the mean, over a stride so long that no offset costs them
# a digit. Dividing by a power of two costs none either.
_STRIDE = 2.0**40
_METHODS = {"initial", "transition", "observation"}
_DRAWS = "makes random draws of its own, where it must return their law"

_Ask = Callable[[Any], dict[str, Any]]
_Gaussians = dict[str, tuple[Tensor, Tensor]]


class Reader:
    """A model's laws as `Affine` maps of the packed state. Read the steps in order."""

    def __init__(self, laws: Laws, batch: tuple[int, ...]) -> None:
        self._laws, self._batch = laws, batch
        self._use(Layout((UNNAMED,), (0,), (laws.dtype,)))
        self._known: dict[str, Affine] = {}
        # Entries such as counters. They cannot depend on a Gaussian, so methods get their values.
        self._integers: dict[str, Tensor] = {}
        model = laws.model
        # Its laws are known to be affine, and but for the inputs the same at every step.
        self._stock = type(model) is LinearGaussian and not vars(model).keys() & _METHODS
        if self._stock:
            _check_batch(model, batch)

    def resume(self, origin: Origin, inputs: Tensor | None) -> None:
        """Go on from `origin`, in place of reading the first step."""
        integers = origin.integers
        if integers is None:
            # Only `initial` can tell, and the next step's inputs stand in for its own.
            self.motion(self._laws.step(0, inputs, 0))
            integers = self.integers()
        self._use(origin.layout._replace(dtypes=(self._laws.dtype,) * len(origin.layout.names)))
        means = _states.entries(self.layout.split(origin.belief.mean.detach().squeeze(-1)))
        spreads = _states.entries(self.layout.split(origin.belief.root.abs().sum(-1)))
        # An entry may start as an integer and become real.
        self._integers = {
            name: means[name].to(dtype)
            for name, dtype in integers
            if name in means and not _values.read(means[name].frac().abs() + spreads[name]).any()
        }

    def integers(self) -> Integers:
        """The entries that are integers at the last step read."""
        return tuple((name, values.dtype) for name, values in self._integers.items())

    def _use(self, layout: Layout) -> None:
        """The points at which methods are asked: the origin, then a stride along each axis."""
        size, laws = sum(layout.sizes), self._laws
        points = torch.eye(size + 1, dtype=laws.dtype, device=laws.device)[:, 1:] * _STRIDE
        points = points.view(size + 1, *[1] * len(self._batch), size)
        self.layout, self._points = layout, points.expand(size + 1, *self._batch, size)

    def _state(self, points: Tensor) -> State:
        entries = _states.entries(self.layout.split(points))
        for name, values in self._integers.items():
            entries[name] = values.expand(entries[name].shape)
        return _states.each(Tensor.clone, _states.from_entries(entries))

    def motion(self, step: Step) -> Affine:
        """The state at `step` given the one before, of which the first state has none."""
        parts: dict[str, Any] = {}

        def ask(x: Any) -> dict[str, Any]:
            prior = self._laws.prior(x, step)
            if prior.simulated:
                raise _refusal(prior.method, step.t, _DRAWS)
            if prior.has_factor:
                raise _refusal(prior.method, step.t, "calls step.factor")
            parts.update(prior.parts)
            return prior.parts

        found = self._read("transition" if step.t else "initial", step, ask)
        self._integers = {
            name: part[0] if part.dim() == self._points.dim() else part
            for name, part in parts.items()
            if isinstance(part, Tensor) and not part.is_floating_point()
        }
        return found

    def sensor(self, step: Step, missing: Tensor) -> Affine:
        """The observation given the state. Its `missing` coordinates need no valid law."""

        def ask(x: Any) -> dict[str, Any]:
            try:
                law = self._laws.observation(x, step, missing.shape[-1])[0]
            except SharedDraws:
                raise _refusal("observation", step.t, _DRAWS) from None
            if isinstance(law, list):
                return {str(place): stream.law for place, stream in enumerate(law)}
            return {UNNAMED: law}

        return self._read("observation", step, ask, missing)

    def _read(self, method: str, step: Step, ask: _Ask, hidden: Tensor | None = None) -> Affine:
        if self._stock and (known := self._known.get(method)):
            if method == "observation" or step.inputs is None:
                return known
            offset = self._laws.model.transition(self._points[0], step).loc
            return known._replace(offset=offset.double().unsqueeze(-1))
        x, t = self._state(self._points), step.t
        if self._stock:
            gaussians = _gaussians(method, t, ask(x))
        else:
            gaussians = _proven(method, t, ask, x, hidden)
        means, factors = zip(*gaussians.values(), strict=True)
        leading = self._points.shape[:-1]
        at_points = torch.cat([mean.expand(*leading, -1).double() for mean in means], -1)
        at_points = at_points.movedim(0, -1)
        offset = at_points[..., :1]
        # The noise is the same at every point, but may have been broadcast against them.
        roots = [f[0] if f.dim() > len(leading) + 1 else f for f in factors]
        root = _noise.block_diagonal([root.double() for root in roots])
        found = Affine((at_points[..., 1:] - offset) / _STRIDE, offset, root, self._excess(factors))
        if method == "initial":
            sizes = tuple(mean.shape[-1] for mean in means)
            self._use(Layout(tuple(gaussians), sizes, (self._laws.dtype,) * len(sizes)))
        elif not self._stock and method not in self._known:
            self._check_alone(method, t, ask, found)
        self._known[method] = found
        return found

    def _check_alone(self, method: str, t: int, ask: _Ask, found: Affine) -> None:
        """Refuse a method that mixes particles, as `x.mean(0)` does with affine operations only."""
        point = -(self._points[1:] / _STRIDE).cumsum(-1).sum(0, keepdim=True)
        means = [mean for mean, _ in _gaussians(method, t, ask(self._state(point))).values()]
        alone = torch.cat([mean.expand(1, *self._batch, -1).double() for mean in means], -1)
        terms, offset = found.matrix * point.unsqueeze(-2), found.offset.squeeze(-1)
        slack = 1e-3 * (1 + terms.abs().sum(-1) + offset.abs())
        if _values.read((terms.sum(-1) + offset - alone).abs() > slack).any():
            raise _refusal(method, t, "is not one affine function of each particle alone")

    def _excess(self, factors: tuple[Tensor, ...]) -> Tensor | None:
        """The derivatives that a ready model keeps beside the factor of a singular covariance."""
        model = self._laws.model
        if isinstance(model, LinearGaussian) and len(factors) == 1:
            for name, excess in model._excess.items():
                if getattr(model, name) is factors[0]:
                    return excess.to(self._laws.device)
        return None


def _check_batch(model: LinearGaussian, batch: tuple[int, ...]) -> None:
    for name in model._raw_domains:
        axes = getattr(model, name).shape[: -1 if name.endswith(("mean", "offset")) else -2]
        if not _checks.broadcasts_to(axes, batch):
            raise ValueError(
                f"{name.replace('_tril', '_cov')} has the batch shape {list(axes)}, and y has "
                f"{list(batch)}. Batch axes count series. For a matrix that changes with time, "
                "override `transition` or `observation`, and read `step.t` or `step.inputs`."
            )


def _gaussians(method: str, t: int, parts: dict[str, Any]) -> _Gaussians:
    return {name: _gaussian(_shapes.source(method, name), t, part) for name, part in parts.items()}


def _proven(method: str, t: int, ask: _Ask, x: State, hidden: Tensor | None) -> _Gaussians:
    """Each entry's mean and factor, once it is certain that one is affine and the other fixed."""
    affinity = Affinity(
        [entry for entry in _states.entries(x).values() if entry.is_floating_point()]
    )
    with affinity.watching():
        parts = ask(x)
        gaussians = _gaussians(method, t, parts)
    if affinity.drew:
        raise _refusal(method, t, _DRAWS)
    if affinity.read:
        raise _refusal(method, t, "reads the state's values, as `if`, `.item()` and NumPy do")
    start = 0
    for name, (mean, factor) in gaussians.items():
        source = _shapes.source(method, name)
        columns = slice(start, start + mean.shape[-1])
        start = columns.stop
        if (operation := affinity.verdict(mean)) not in (None, AFFINE):
            problem = f"is not affine in the state, which passes through `{operation}`"
            raise _refusal(source, t, problem)
        if affinity.verdict(factor):
            raise _refusal(source, t, "has noise that depends on the state")
        if isinstance(law := parts[name], Distribution):
            own = hidden if hidden is None or len(parts) == 1 else hidden[..., columns]
            for parameter, rule, valid in _validity.checks(law, own, noiseless=True):
                if not _values.read(valid).all():
                    problem, advice = parameter_complaint(f"`{source}`", law, parameter, rule)
                    raise fault(problem, t, advice)
    return gaussians


def _gaussian(source: str, t: int, part: Any) -> tuple[Tensor, Tensor]:
    if isinstance(part, Tensor):
        mean = torch.atleast_1d(part)
        return mean, mean.new_zeros(mean.shape[-1], mean.shape[-1])
    if not isinstance(part, Distribution):
        raise _refusal(source, t, "returns a function")
    if _noise.is_plain_gaussian(part):
        return _noise.mean_and_factor(part)
    law: Any = unwrap(part)
    if _kinds.inherited(law) == "TransformedDistribution" and all(
        type(transform) is AffineTransform for transform in law.transforms
    ):
        mean, factor = _gaussian(source, t, law.base_dist)
        for transform in law.transforms:
            scale = transform.scale
            mean = transform(mean)
            if mean.shape[-1] != factor.shape[-1]:
                raise _refusal(source, t, "has a transform that widens its base distribution")
            factor = factor * (scale.unsqueeze(-1) if isinstance(scale, Tensor) else scale)
        return mean, factor
    kind = type(law).__name__
    if isinstance(law, _angles.AngleNormal):
        kind += ", which wraps around"
    elif isinstance(law, torch.distributions.Normal | torch.distributions.MultivariateNormal):
        kind += ", which draws or scores in its own way"
    raise _refusal(source, t, f"returns {kind}")


def _refusal(source: str, t: int, problem: str) -> TypeError:
    return TypeError(
        "KalmanFilter needs Gaussian laws whose means are affine in the state and whose noise "
        f"does not depend on it. But at step {t}, `{source}` {problem}. Use ParticleFilter."
    )


def check_finite(method: str, t: int, law: Affine) -> None:
    if not all(_values.read(part.isfinite()).all() for part in law[:3]):
        raise ModelFault(
            f"`{method}` gave a NaN or infinite value at step {t}. Look for an overflow, or a gap "
            "in `step.previous_y`."
        )
