"""The base class of state-space models."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsr import _sampling
from torchsr._core import _checks, _data, _runtime, _states
from torchsr._step._context import Step
from torchsr._step._laws import Laws
from torchsr.parameter import _Constrained

__all__ = ["StateSpaceModel", "Step"]


class StateSpaceModel(_Constrained):
    """A state-space (hidden Markov) model. Subclass it, and write three methods.

    `initial` gives the distribution of the first state, `transition` that of a state given the
    previous one, and `observation` that of an observation given the state.

    The methods work on all particles at once. The state `x` has shape `[..., *batch, Dx]`: any
    number of particle axes, then the axes that count series, then the state's coordinates. A
    distribution may be elementwise over the last axis, as `Normal` is, or have that axis as its
    event, as `MultivariateNormal` does.

    `initial` and `transition` may also return the new state itself as a tensor, after drawing any
    noise with `step.sample`, and may add to the log-weights with `step.factor`. For a named state,
    they return a dict of distributions or tensors. `x` is then a dict with the same keys, in which
    each entry has its own last axis and dtype.

    A model is an `nn.Module`. For a parameter with a constraint, use `Parameter`.
    """

    # Set by `compile`.
    _methods_compiler: Any = None
    _unread_by_steps = (*_Constrained._unread_by_steps, "_methods_compiler")

    def __init__(self) -> None:
        super().__init__()
        # Lets a model with no tensors of its own follow .to() and .double().
        self.register_buffer("_placement", torch.empty(0), persistent=False)

    def initial(self, step: Step) -> Any:
        """The distribution of the first state, over `[Dx]` or `[*batch, Dx]`.

        A scalar distribution means Dx = 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `initial(self, step)`.")

    def transition(self, x: Any, step: Step) -> Any:
        """The distribution of the state at `step.t`, given the previous state `x`.

        Both have shape `[..., *batch, Dx]`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `transition(self, x, step)`.")

    def observation(self, x: Any, step: Step) -> Any:
        """The distribution of the observation `[..., *batch, Dy]`, given the state `x`.

        It may also return a tuple of distributions, which take the columns of y in order. Or it may
        return a function that maps `y` `[*batch, Dy]`, with any NaN left in, to log-weights
        `[..., *batch]`. Such a model can be filtered, but not simulated.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define `observation(self, x, step)`."
        )

    def compile(self, *args: Any, strict: bool = False, **kwargs: Any) -> None:
        """Compile `simulate` and `torchsr.smooth` for this model, to machine code for the CPU.

        Their results have the same distribution as before, though a given seed gives different
        draws. What cannot be compiled runs eagerly, and warns once with the reason. Any of
        `torch.compile`'s arguments are passed to `nn.Module.compile` instead.

        Args:
            strict: raise a `RuntimeError`, instead of warning, if the model cannot be compiled.
        """
        _checks.instance("strict", strict, bool)
        if args or kwargs or type(self).forward is not nn.Module.forward:
            super().compile(*args, **kwargs)
        if not (args or kwargs):
            from torchsr._compiled._compiler import Compiler

            self._methods_compiler = Compiler(strict, "This model")

    @torch.no_grad()
    def simulate(
        self,
        num_steps: int,
        batch_shape: Sequence[int] | int = (),
        inputs: Any = None,
        seed: int | None = None,
    ) -> tuple[Any, Tensor]:
        """Draw states `[*batch, T, Dx]` and observations `[*batch, T, Dy]`, with no gradient.

        Args:
            num_steps: T, the number of time steps.
            batch_shape: `*batch`, or the number of series. By default there is one, with no batch
                axis.
            inputs: known covariates or controls, `[*batch, T, Du]`.
            seed: makes the draw repeatable, and leaves the global random state as it was.
        """
        _checks.integer("num_steps", num_steps, minimum=1)
        sizes = batch_shape if isinstance(batch_shape, Sequence) else [batch_shape]
        batch = tuple(_checks.integer("batch_shape", size, minimum=1) for size in sizes)
        dtype, device = _runtime.placement(self)
        inputs = _data.inputs(inputs, batch, num_steps, dtype, device)
        laws = Laws(self, dtype, device, len(batch))
        start = torch.empty((1, *batch, 0), dtype=dtype, device=device)
        paths = _sampling.paths(
            self._methods_compiler, laws, start, 0, num_steps, inputs, None, seed
        )
        paths.refuse_factors("`simulate`", "Filter a series of NaN with history=True")
        x, y = paths.states, paths.observations
        if y is None:
            raise TypeError(
                "`observation` returned a function, which can weigh y but not draw it. To "
                "simulate, return a distribution."
            )
        return _states.each(lambda part: part[0].contiguous(), x), y[0].contiguous()
