"""Particle marginal Metropolis-Hastings, as a kernel for Pyro's MCMC."""

import math
import statistics
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torchsr._core import _checks, _seeds
from torchsr.pyro._posterior import Posterior
from torchsr.pyro._random_walk import RandomWalk

# During warm-up, this many rejections in a row make the current estimate suspect of being lucky.
_PATIENCE = 10
_NOISE_RUNS = 30
# A chain does best with a standard deviation of 1 to 1.8 (Sherlock et al., 2015).
_STICKY = 2.0
# Twists are trusted after warm-up if its later half has run this many, and none has failed.
_TWISTS_TRIED = 50
_FORMAT = 1


class PMMH(MCMCKernel):
    """Metropolis-Hastings on an estimated likelihood (Andrieu, Doucet and Holenstein, 2010).

    The chain keeps the current point's estimate, so it targets the exact posterior whenever that
    estimate is unbiased. It is a random walk in unconstrained space, whose covariance is learned
    during warm-up and then frozen. No autograd graph is built.

    Run again with `warmup_steps=0`, the kernel carries on where its last chain ended, with that
    chain's tuning. `state_dict` lets it do so in another process.

    Args:
        model: a Pyro function with continuous latent sites. It observes a `ParticleHMM`, or gives
            a filter's log-likelihood to `pyro.factor`.
        init_strategy: one of Pyro's, such as `init_to_value(values=...)`. By default the chain
            starts at the best of a few points from the prior and from around zero.

    Attributes:
        log_likelihood_sd: the estimate's standard deviation, measured as warm-up ends.
        transforms: for each latent site, the map to unconstrained space.
    """

    # A state that waits for the next chain.
    _loaded: dict[str, Any] | None = None
    _is_tuned = False

    def __init__(
        self, model: Callable[..., Any], *, init_strategy: Callable[..., Any] | None = None
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a Pyro function, not {type(model).__name__}.")
        _checks.function("init_strategy", init_strategy)
        self.model, self.init_strategy = model, init_strategy
        self.transforms: dict[str, Any] | None = None
        self.log_likelihood_sd = math.nan
        self._start: dict[str, Tensor] | None = None

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """The chain's first point, in unconstrained space."""
        return self._start

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._start = params

    @property
    def proposal_covariance(self) -> Tensor:
        """`[D, D]`, over the unconstrained sites, flattened in the order of their names."""
        return self._walk.factor @ self._walk.factor.T

    @torch.no_grad()
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        posterior = Posterior(self.model, args, kwargs, self.init_strategy)
        saved = self._to_resume(posterior, warmup_steps)
        self._posterior, self.transforms = posterior, posterior.transforms
        self._point, self._log_density = posterior.start(self._start or saved.get("params"))
        self._start = self._params = posterior.split(self._point)
        self._walk = RandomWalk(self._point, posterior.spread, warmup_steps)
        if saved:
            self._walk.factor = saved["factor"].to("cpu", torch.float64)
            posterior.audit.is_over = saved["trusts_twists"] and not warmup_steps
        self._warmup_steps, self._t = warmup_steps, 0
        self._steps_before, self._is_tuned = saved.get("steps", 0), bool(saved or warmup_steps)
        self._accepted = self._rejected_in_a_row = 0
        self.log_likelihood_sd, self._loaded = math.nan, None

    def cleanup(self) -> None:
        # The next chain finds a start of its own, unless it has no warm-up.
        self._start = None

    def state_dict(self) -> dict[str, Any]:
        """The chain's latest point and its tuning, as tensors and numbers for `torch.save`."""
        if self._loaded is not None:
            return self._loaded
        if not hasattr(self, "_walk"):
            raise RuntimeError(
                "No chain has run in this process. Parallel chains run in processes of their own: "
                "save each from a `hook_fn`, which is given its kernel."
            )
        return {
            "format": _FORMAT,
            "params": {name: value.clone() for name, value in self._params.items()},
            "factor": self._walk.factor.clone(),
            "steps": self._steps_before + self._t,
            "trusts_twists": self._posterior.audit.is_over,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Have the next chain go on from a `state_dict`. It needs no warm-up."""
        if not isinstance(state, Mapping) or not state.keys() >= {"format", "params", "factor"}:
            raise ValueError("This is not what PMMH.state_dict() returns.")
        if state["format"] != _FORMAT:
            raise ValueError(
                f"This chain was saved in format {state['format']}, and this torchsr reads format "
                f"{_FORMAT}. Upgrade torchsr."
            )
        self._loaded = dict(state)

    @torch.no_grad()
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        posterior = self._posterior
        if params is not self._params and not self._is_current(params):
            self._point, self._log_density = posterior.start(params)
            self._params = params
        if self._t == self._warmup_steps:
            audit = posterior.audit
            audit.is_over |= not audit.failures and audit.runs >= _TWISTS_TRIED
            self._measure_noise()
            self._accepted, posterior.failures = 0, 0
        elif self._t == self._warmup_steps // 2:
            # The way in may well lead past absurd parameters.
            posterior.audit.runs = posterior.audit.failures = 0
        proposal = self._walk.propose(self._point)
        proposed = posterior.split(proposal)
        log_density = posterior.log_density(proposed)
        chance = math.exp(min(log_density - self._log_density, 0.0))
        accepted = _seeds.uniform((), proposal.dtype, proposal.device).item() < chance
        if accepted:
            self._point, self._params, self._log_density = proposal, proposed, log_density
        self._accepted += accepted
        self._t += 1
        if self._t <= self._warmup_steps:
            self._warm_up(chance, accepted)
        return self._params

    def logging(self) -> dict[str, str]:
        shown = {"acc. rate": f"{self._acceptance_rate():.3f}"}
        if self._t > self._warmup_steps:
            shown["log-lik. sd"] = f"{self.log_likelihood_sd:.2f}"
        return shown

    def diagnostics(self) -> dict[str, Any]:
        if failures := self._posterior.failures:
            warnings.warn(
                f"The model raised an error at {failures} proposals after warm-up, and the "
                "posterior leaves such points out. If they are not invalid parameters, mend the "
                f"model. The last error: {self._posterior.last_error}",
                RuntimeWarning,
                stacklevel=2,
            )
        if failures := self._posterior.audit.failures:
            warnings.warn(
                f"The twist failed in {failures} of this chain's runs, which were made without it. "
                "The chain is valid, but may stick. A ParticleFilter with more particles could do "
                "better.",
                stacklevel=2,
            )
        return {
            "acceptance rate": self._acceptance_rate(),
            "log-likelihood sd": self.log_likelihood_sd,
            # A random walk has none, but ArviZ asks every kernel for them.
            "divergences": [],
        }

    def _progress(self) -> tuple[int, dict[str, Tensor], dict[str, float]]:
        """For the logger: the number of the step just taken, the sites' values, and the rest."""
        assert self.transforms is not None
        values = {name: self.transforms[name].inv(free) for name, free in self._params.items()}
        others = {"log_density": self._log_density, "acceptance": self._acceptance_rate()}
        return self._steps_before + self._t - 1, values, others

    def _to_resume(self, posterior: Posterior, warmup_steps: int) -> dict[str, Any]:
        """The state to go on from, which is empty for a fresh chain."""
        if not (self._loaded or (self._is_tuned and warmup_steps == 0)):
            return {}
        saved = self.state_dict()
        shapes = {name: list(value.shape) for name, value in saved["params"].items()}
        if shapes == posterior.shapes:
            return saved
        if self._loaded:
            raise ValueError(
                f"The saved chain has the unconstrained sites {shapes}, but this model has "
                f"{posterior.shapes}."
            )
        return {}

    def _is_current(self, params: dict[str, Tensor]) -> bool:
        return all(torch.equal(params[name], value) for name, value in self._params.items())

    def _acceptance_rate(self) -> float:
        steps = self._t - self._warmup_steps if self._t > self._warmup_steps else self._t
        return self._accepted / max(steps, 1)

    def _warm_up(self, chance: float, accepted: bool) -> None:
        self._walk.learn(self._point, chance)
        self._rejected_in_a_row = 0 if accepted else self._rejected_in_a_row + 1
        if self._rejected_in_a_row == _PATIENCE:
            # Far from the mode the estimate is so noisy that one lucky draw would stop the chain.
            again = self._posterior.log_density(self._params)
            self._log_density = again if again > -math.inf else self._log_density
            self._rejected_in_a_row = 0

    def _measure_noise(self) -> None:
        posterior = self._posterior
        for point in (self._walk.centre(), self._point):
            runs = [posterior.log_density(posterior.split(point)) for _ in range(_NOISE_RUNS)]
            if finite := [run for run in runs if run > -math.inf]:
                break
        variance = statistics.variance(finite) if len(finite) > 1 else 0.0
        # Runs that collapse add the relative variance of that coin.
        variance += len(runs) / max(len(finite), 1) - 1
        self.log_likelihood_sd = math.sqrt(variance)
        if self.log_likelihood_sd <= _STICKY:
            return
        advice = f"{math.ceil(variance)} times as many particles"
        if size := posterior.num_particles:
            advice = f"N = {int(float(f'{size * variance:.2g}'))} particles in place of {size}"
        warnings.warn(
            f"The log-likelihood estimate has a standard deviation of {self.log_likelihood_sd:.1f}"
            f", so the chain will stick. To bring it near 1, use about {advice}.",
            stacklevel=2,
        )
