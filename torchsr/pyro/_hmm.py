"""A state-space model as one Pyro distribution."""

import copy
import warnings
from typing import Any, TypeVar

import torch
from pyro.distributions import TorchDistribution
from pyro.nn import PyroModule, PyroParam, PyroSample, pyro_method
from torch import Tensor, nn
from torch.distributions import constraints

from torchsr._core import _checks, _data, _runtime, _seeds
from torchsr._scoring import _densities, _validity
from torchsr._step import _shapes
from torchsr._step._laws import Laws
from torchsr.filter import ParticleFilter


class ParticleHMM(TorchDistribution):
    """The law of whole series `[*batch, T, Dy]`, with the hidden states filtered out.

    `log_prob` is the filter's estimate, so it is random. With an unbiased resampler it makes a
    valid ELBO in SVI, and exact particle marginal Metropolis-Hastings (Andrieu, Doucet and
    Holenstein, 2010) under `RandomWalkKernel`. It is -inf where the data is impossible, or the
    model's parameters leave a series no valid candidate.

    Args:
        pf: a `ParticleFilter`. Its model's batched parameters set the batch shape.
        duration: T.
        inputs: `[*batch, T, Du]`.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.independent(constraints.real, 2)

    def __init__(self, pf: ParticleFilter, duration: int, inputs: Any = None) -> None:
        _checks.instance("pf", pf, ParticleFilter)
        self.duration = _checks.integer("duration", duration, minimum=1)
        if not getattr(pf.resampler, "unbiased", False):
            warnings.warn(
                f"The likelihood estimate of {type(pf.resampler).__name__} is biased, so MCMC over "
                "this ParticleHMM is not exact, and its ELBO is no bound. Use a classical "
                "resampler, or reweight=True.",
                stacklevel=3,
            )
        self._pf = pf = _snapshot(pf)
        pf.on_collapse, pf._forgiving = "continue", True
        dtype, device = _runtime.placement(pf)
        self._inputs = _data.inputs(inputs, None, self.duration, dtype, device)
        batch_shape, size = self._probe(Laws(pf.model, dtype, device, 0))
        super().__init__(batch_shape, torch.Size([self.duration, size]), validate_args=False)

    def _probe(self, laws: Laws) -> tuple[torch.Size, int]:
        """The batch shape and Dy, from one state pushed through the model."""
        model, first = laws.model, laws.step(0, self._inputs, 0)
        with torch.no_grad(), _runtime.unvalidated, _seeds.RandomStream(0, laws.device):
            with _runtime.defaults(laws.dtype, laws.device):
                initial = model.initial(first)
            shapes = [_shapes.distribution("initial", 0, initial)]
            if first.inputs is not None:
                shapes[0] = torch.broadcast_shapes(shapes[0], (*first.inputs.shape[:-1], 1))
            x = _densities.draw(_validity.repaired(initial), shapes[0])
            x = x.to(laws.dtype) if x.is_floating_point() else x
            if self.duration > 1:
                transition = model.transition(x, laws.step(1, self._inputs, 1))
                shapes.append(_shapes.distribution("transition", 1, transition))
            shapes.append(_shapes.distribution("observation", 0, model.observation(x, first)))
        return torch.broadcast_shapes(*(shape[:-1] for shape in shapes)), shapes[-1][-1]

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ParticleHMM":
        new = copy.copy(self)
        new._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return new

    def log_prob(self, value: Any) -> Tensor:
        """The estimated log-likelihood `[*batch]` of `value` `[*batch, T, Dy]`. NaN is missing."""
        y = _data.observations(value, *_runtime.placement(self._pf))
        if y.shape[-2:] != self.event_shape:
            raise ValueError(
                f"The series has shape {list(y.shape)}, but must end in [duration, Dy] = "
                f"{list(self.event_shape)}. If Dy is wrong, give the model's batched parameters a "
                "last axis for the features: `scale[..., None]`."
            )
        batch_shape = torch.broadcast_shapes(self.batch_shape, y.shape[:-2])
        return self._pf(y.expand(*batch_shape, -1, -1), self._inputs).log_likelihood

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Simulate series `[*sample_shape, *batch, T, Dy]` from the model."""
        batch_shape = (*sample_shape, *self.batch_shape)
        return self._pf.model.simulate(self.duration, batch_shape, self._inputs)[1]


_M = TypeVar("_M", bound=nn.Module)


def _snapshot(module: _M) -> _M:
    """A copy of the module tree that shares its tensors, with Pyro's attributes resolved now.

    Pyro calls `log_prob` after the model function has returned. By then an attribute may have
    been set again, and a `PyroSample` would be drawn afresh.
    """

    def take(module: Any) -> Any:
        values = {name: getattr(module, name) for name in _pyro_attributes(module)}
        new = copy.copy(module)
        children = {
            name: None if child is None else _snapshot(child)
            for name, child in module._modules.items()
        }
        vars(new).update(values, _modules=children)
        vars(new).update(_parameters=dict(module._parameters), _buffers=dict(module._buffers))
        return new

    return (pyro_method(take) if isinstance(module, PyroModule) else take)(module)


def _pyro_attributes(module: nn.Module) -> list[str]:
    if not isinstance(module, PyroModule):
        return []
    members = [item for kind in type(module).__mro__ for item in vars(kind).items()]
    decorated = [name for name, member in members if isinstance(member, PyroParam | PyroSample)]
    return [*decorated, *module._pyro_params, *module._pyro_samples, *module._parameters]
