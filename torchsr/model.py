"""The interface that users' models implement."""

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
    """A hidden Markov model, written as three methods.

    `x` has shape `[..., *batch, Dx]`, with any number of particle axes in front. A distribution
    is elementwise over the last axis, or has that axis as its event.

    `initial` and `transition` return a distribution, the state itself as a tensor, or a dict of
    either. `x` is then a dict with the same keys, in which each entry has its own last axis and
    dtype. Both methods may draw with `step.sample`, and weigh with `step.factor`.

    It is an `nn.Module`, whose attributes may also be declared as a `torchsr.Parameter`.
    """

    # What `compile` leaves.
    _methods_compiler: Any = None
    _unread_by_steps = (*_Constrained._unread_by_steps, "_methods_compiler")

    def __init__(self) -> None:
        super().__init__()
        # Lets a model with no tensors of its own follow .to() and .double().
        self.register_buffer("_placement", torch.empty(0), persistent=False)

    def initial(self, step: Step) -> Any:
        """The law of the first state, `[Dx]` or `[*batch, Dx]`. A scalar law means Dx = 1."""
        raise NotImplementedError(f"{type(self).__name__} must define `initial(self, step)`.")

    def transition(self, x: Any, step: Step) -> Any:
        """The law `[..., *batch, Dx]` of the state at `step.t`, given the one before it."""
        raise NotImplementedError(f"{type(self).__name__} must define `transition(self, x, step)`.")

    def observation(self, x: Any, step: Step) -> Any:
        """The law `[..., *batch, Dy]` of the observation at `step.t`, given that step's state.

        Or a tuple of laws, which take y's columns in order. Or a function from `y` `[*batch, Dy]`,
        NaN included, to log-weights `[..., *batch]`.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define `observation(self, x, step)`."
        )

    def compile(self, *args: Any, strict: bool = False, **kwargs: Any) -> None:
        """On the CPU, run `simulate` and `torchsr.smooth` as machine code from now on.

        Their results keep their law, though a seed gives other draws. What cannot be compiled runs
        eagerly, with one warning. `torch.compile`'s own arguments go to `nn.Module.compile`.

        Args:
            strict: raise a `RuntimeError` in place of that warning.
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
            num_steps: T.
            batch_shape: `*batch`, or the number of series.
            inputs: `[*batch, T, Du]`.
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
