"""A Pyro model as a noisy log-density over one unconstrained vector."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.autoguide import initialization
from pyro.infer.smcfilter import SMCFailed
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints, transforms

from torchsr._core._errors import FilterCollapse
from torchsr._scoring import _densities, _supports
from torchsr._twisting._trials import Audit
from torchsr.pyro._hmm import ParticleHMM
from torchsr.pyro._sites import has_no_weight
from torchsr.twisted import TwistedSMC

Params = dict[str, Tensor]

_STRATEGIES = (
    initialization.init_to_median,
    initialization.init_to_sample,
    initialization.init_to_uniform,
    initialization.init_to_sample,
)
_STARTS, _ATTEMPTS = 12, 200
# How a filter says that the data is impossible, and how a constructor refuses its arguments.
_COLLAPSES = (SMCFailed, FilterCollapse)
_REFUSALS = (ValueError, torch.linalg.LinAlgError)


class _Impossible(BaseException):
    """Leaves the model at a site of density zero, which spares the filter's run."""


class Posterior:
    """Evaluates a model at given values of its latent sites, with less overhead than a trace.

    Attributes:
        transforms: by site, the map to unconstrained space.
        spread: `[D]`, a first guess at the posterior's standard deviations there.
        num_particles: the least N among the model's `ParticleHMM`s, if it has any.
        audit: of the twists of those that have a `TwistedSMC`.
        failures, last_error: how many evaluations the model refused with an error, and the last.
    """

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, strategy: Callable[..., Any] | None
    ) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        self._probes: dict[Any, Any] = {}
        self.failures, self.audit = 0, Audit()
        self.last_error: Exception | None = None
        self.num_particles: int | None = None
        self._strategies = itertools.cycle(_STRATEGIES if strategy is None else [strategy])
        self._first = runs = self._latent_sites(self._strategies, _STARTS)
        if not runs[0]:
            raise ValueError("The model has no latent site, so PMMH has nothing to sample.")
        if strategy is not None:
            # A strategy may always give one point, which would show nothing of the prior.
            runs = runs + self._latent_sites(itertools.cycle(_STRATEGIES), _STARTS, needed=False)
        for run in runs:
            if strays := run.keys() ^ runs[0].keys():
                raise _changing(min(strays))
        names = sorted(runs[0])
        self._maps = {name: _bijection([run[name] for run in runs]) for name in names}
        self.transforms = {name: bijection.inv for name, bijection in self._maps.items()}
        self._like = {name: self.transforms[name](runs[0][name]["value"]) for name in names}
        self._sizes = [like.numel() for like in self._like.values()]
        points = torch.stack([self._joined(self._unconstrained(run)) for run in runs])
        deviations = (points - points.nanmedian(0).values).abs().nanmedian(0).values
        self.spread = 0.3 * deviations.where((deviations > 0) & deviations.isfinite(), 1.0)

    @property
    def shapes(self) -> dict[str, list[int]]:
        """Of the sites in unconstrained space."""
        return {name: list(like.shape) for name, like in self._like.items()}

    def split(self, point: Tensor) -> Params:
        """The sites' unconstrained values, from a float64 vector `[D]`."""
        parts = zip(self._like.items(), point.split(self._sizes), strict=True)
        return {name: part.view(like.shape).to(like) for (name, like), part in parts}

    def start(self, given: Params | None) -> tuple[Tensor, float]:
        """A point of non-zero density, and its estimate: `given`, or the best of a few."""
        if given is not None and given.keys() != self._like.keys():
            raise ValueError(
                f"initial_params has the sites {sorted(given)}, and the model {list(self._like)}."
            )
        for attempt in range(_ATTEMPTS // _STARTS):
            if given is not None:
                points = [self._joined(given)]
            else:
                runs = self._latent_sites(self._strategies, _STARTS) if attempt else self._first
                points = [self._joined(self._unconstrained(run)) for run in runs]
            scored = [(point, self.log_density(self.split(point))) for point in points]
            best = max(scored, key=lambda pair: pair[1])
            if best[1] > -math.inf:
                return best
        raise ValueError(
            "PMMH found no starting point at which the data is possible. Give one with "
            "init_strategy=init_to_value(values=...), or use more particles."
            + (f" The model's last error: {self.last_error}" if self.last_error else "")
        ) from self.last_error

    def log_density(self, params: Params) -> float:
        """A fresh estimate; -inf at a point that is impossible, or that the model refuses."""
        scoring = _Scoring(self._maps, params, self._probes, self.audit)
        try:
            with scoring:
                self._model(*self._args, **self._kwargs)
        except (_Impossible, *_COLLAPSES):
            return -math.inf
        except _REFUSALS as error:
            self.failures, self.last_error = self.failures + 1, error
            return -math.inf
        if scoring.unused:
            raise _changing(min(scoring.unused))
        self.num_particles = min(scoring.sizes, default=None)
        return scoring.total

    def _latent_sites(self, strategies: Any, count: int, needed: bool = True) -> list[dict]:
        """The latent sites of up to `count` runs, with values chosen by the `strategies`."""
        runs: list[dict] = []
        for strategy in itertools.islice(strategies, _ATTEMPTS):
            try:
                with poutine.block(), poutine.trace() as tracer, _Starting(strategy):
                    self._model(*self._args, **self._kwargs)
            except (*_COLLAPSES, *_REFUSALS, NotImplementedError) as error:
                self.last_error = error
                continue
            sites = tracer.trace.iter_stochastic_nodes()
            runs.append({name: site for name, site in sites if not site_is_subsample(site)})
            if len(runs) == count:
                break
        if needed and not runs:
            assert self.last_error is not None
            raise self.last_error
        return runs

    def _unconstrained(self, sites: dict[str, Any]) -> Params:
        return {name: to_real(sites[name]["value"]) for name, to_real in self.transforms.items()}

    def _joined(self, params: Params) -> Tensor:
        parts = [torch.as_tensor(params[name]).detach().flatten() for name in self._like]
        return torch.cat([part.to("cpu", torch.float64) for part in parts])


class _Starting(initialization.InitMessenger):
    """Chooses starting values, and refuses the sites that a random walk cannot serve."""

    def _pyro_sample(self, site: Any) -> None:
        law, name = site["fn"], site["name"]
        if site_is_subsample(site):
            if site["value"] is None and (law.subsample_size or law.size) < law.size:
                raise TypeError(f"Plate {name!r} subsamples, which would bias PMMH. Use all data.")
        elif not site["is_observed"] and _densities.is_discrete(law):
            raise TypeError(
                f"Site {name!r} is discrete, and PMMH moves continuous parameters only. Make it "
                "part of the filter's state, or sum it out."
            )
        super()._pyro_sample(site)


class _Scoring(Messenger):
    """Sets the latent sites, and sums all log-densities and Jacobians."""

    def __init__(
        self, maps: dict[str, Any], params: Params, probes: dict[Any, Any], audit: Audit
    ) -> None:
        super().__init__()
        self._maps, self.unused = maps, dict(params)
        self._probes, self._num_probes = probes, 0
        self.total, self._audit = 0.0, audit
        self.sizes: list[int] = []

    def _pyro_probe(self, message: Any) -> None:
        # The sites' shapes are the same at every point, and so are a ParticleHMM's.
        model, duration = message["args"][:2]
        key, self._num_probes = (self._num_probes, type(model), duration), self._num_probes + 1
        if key not in self._probes:
            self._probes[key] = message["fn"](*message["args"])
        message["value"] = self._probes[key]

    def _pyro_sample(self, site: Any) -> None:
        if has_no_weight(site):
            return
        law = site["fn"]
        if not site["is_observed"]:
            if site["name"] not in self.unused:
                raise _changing(site["name"])
            free, bijection = self.unused.pop(site["name"]), self._maps[site["name"]]
            site["value"] = free
            if bijection is not transforms.identity_transform:
                site["value"] = bijection(free)
                self.total += bijection.log_abs_det_jacobian(free, site["value"]).sum().item()
        inner = law
        while hasattr(inner, "base_dist"):
            inner = inner.base_dist
        if isinstance(inner, ParticleHMM):
            self.sizes.append(inner._pf.num_particles)
            if isinstance(inner._pf, TwistedSMC):
                inner._pf._audit = self._audit
        if isinstance(law, Distribution) and not isinstance(inner, ParticleHMM):
            log_p = _densities.log_prob(law, torch.as_tensor(site["value"]))
        else:
            log_p = law.log_prob(site["value"], *site["args"], **site["kwargs"])
        self.total += scale_and_mask(log_p, site["scale"], site["mask"]).sum().item()
        if not math.isfinite(self.total):
            raise _Impossible


def _bijection(runs: list[Any]) -> Any:
    """A fixed map from unconstrained space onto a site's support, given the site in some runs."""
    supports = [site["fn"].support for site in runs]
    if _supports.says_nothing(supports[0]) and not constraints.is_dependent(supports[0]):
        return transforms.identity_transform
    maps = [biject_to(support) for support in supports]
    free = torch.ones_like(maps[0].inv(runs[0]["value"]))
    if all(torch.equal(each(free), maps[0](free)) for each in maps):
        return maps[0]
    # The bounds move with other sites, as in Uniform(0, top). One run's would cut the posterior
    # off, so the walk is left free, and the prior rejects what lies outside.
    return transforms.identity_transform


def _changing(name: str) -> RuntimeError:
    return RuntimeError(
        f"Latent site {name!r} is not met exactly once in every run of the model, as PMMH needs."
    )
