"""Independent draws of any shape from any law, through `sample` and `rsample` alone.

`expand` is not used, since a law of the user's own seldom has it.
"""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from torchsr._core import _checks, _derivatives, _seeds, _torch_internals
from torchsr._scoring import _counts, _edges, _kinds, _von_mises
from torchsr._survivors import _noise_log

# Their `rsample` has a hand-written gradient, which a second derivative would take for a constant.
_ONCE_DIFFERENTIABLE = (
    "AVFMultivariateNormal",
    "Beta",
    "Dirichlet",
    "GaussianScaleMixture",
    "MixtureOfDiagNormals",
    "MixtureOfDiagNormalsSharedCovariance",
    "OMTMultivariateNormal",
)


def draw(law: Distribution, shape: tuple[int, ...]) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Enough draws to fill `shape`, as the law made them, and the function that puts them in it.

    That function also arranges their log-densities.
    """
    log = _noise_log.current()
    if log and _is_weighed(law):
        # No derivative passes through such draws, so they are their own noise.
        log.is_weighed = True
        return log.draw("value", shape, lambda: _arranged(law, shape)).clone(), lambda same: same
    batch = shape[: len(shape) - len(law.event_shape)]
    if isinstance(law, MixtureSameFamily) and (
        law.mixture_distribution.batch_shape != law.batch_shape
    ):
        # Torch cannot sample a mixture whose weights and components differ in shape.
        with contextlib.suppress(NotImplementedError):
            law = law.expand(torch.Size(batch))
    with _seeds.redirected():
        sample = _sampler(law)
        own = _batch_of_a_draw(law, sample, shape)
        split = len(batch) - len(own)
        # Axes on which the law has size 1 are drawn in front, and then swapped into place.
        inner = [axis for axis, size in enumerate(own) if size != batch[split + axis]]
        extra = (*batch[:split], *(batch[split + axis] for axis in inner))

        def swapped(tensor: Tensor) -> Tensor:
            for place, axis in enumerate(inner):
                tensor = tensor.transpose(split + place, len(extra) + axis)
            return tensor

        def forth(tensor: Tensor) -> Tensor:
            return swapped(tensor).squeeze(tuple(range(split, len(extra)))) if inner else tensor

        def back(tensor: Tensor) -> Tensor:
            return swapped(tensor[(slice(None),) * split + (None,) * len(inner)])

        with (
            _noted(log, (*extra, *own), forth, back) if log else contextlib.nullcontext(),
            contextlib.nullcontext() if torch.compiler.is_compiling() else _edges.Mending(),
        ):
            values = _repeatedly(law, sample, extra, (*own, *law.event_shape))
    if _is_weighed(law) and _derivatives.carried_by(values):
        values = values.detach()

    def arrange(tensor: Tensor) -> Tensor:
        tensor = forth(tensor)
        return _refusing_curvature(law, tensor) if tensor.requires_grad else tensor

    return values, arrange


@contextlib.contextmanager
def _noted(log: _noise_log.NoiseLog, *arrangement: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if log.replayed is not None:  # Torch draws all the same, which must leave no trace.
            stack.enter_context(_seeds.replaying(_seeds.position(log.device), log.device))
            stack.enter_context(_seeds.redirected())
        stack.enter_context(log.listening(_noise_log.Arrangement(*arrangement)))
        yield


def _arranged(law: Distribution, shape: tuple[int, ...]) -> Tensor:
    values, arrange = draw(law, shape)
    return arrange(values)


def _is_weighed(law: Distribution) -> bool:
    """Whether derivatives pass through the law's density, and so must not through its draws."""
    return not law.has_rsample and type(law).log_prob is not Distribution.log_prob


def _sampler(law: Any) -> Callable[..., Tensor]:
    if law.has_rsample:
        return law.rsample
    law = _von_mises.drawn_at_once(_counts.exactly_drawn(law))
    if not (_torch_internals.forward_mode() and _is_weighed(law)):
        return law.sample
    # `sample` stops gradients with `no_grad`, which tangents pass through.
    return _kinds.mapped(law, Tensor.detach).sample


def _batch_of_a_draw(law: Any, sample: Callable[..., Tensor], shape: Sequence[int]) -> torch.Size:
    if law.batch_shape or _kinds.exact(law):
        return law.batch_shape
    # A hand-written law may follow the particles without saying so.
    with _noise_log.paused():
        drawn = sample(*_no_shape(sample)).shape
    if not _checks.broadcasts_to(drawn, shape):
        raise _misshapen(law, drawn, shape)
    return drawn[: len(drawn) - len(law.event_shape)]


def _no_shape(sample: Callable[..., Tensor]) -> list[torch.Size]:
    """The arguments that ask for a single draw."""
    return [torch.Size()] if inspect.signature(sample).parameters else []


def _repeatedly(
    law: Any, sample: Callable[..., Tensor], extra: tuple[int, ...], one: tuple[int, ...]
) -> Tensor:
    """Draws `[*extra, *one]`, also from a `sample` that ignores its shape or takes none."""
    if _kinds.exact(law) or torch.compiler.is_compiling() or _no_shape(sample):
        values = sample(torch.Size(extra))
    else:
        values = sample()
    if values.shape == (*extra, *one):
        return values
    if values.shape != one:
        raise _misshapen(law, values.shape, (*extra, *one))
    arguments = _no_shape(sample)
    others = [sample(*arguments) for _ in range(math.prod(extra) - 1)]
    return torch.stack([values, *others]).view(*extra, *one)


def _misshapen(law: Any, found: Sequence[int], wanted: Sequence[int]) -> ValueError:
    return ValueError(
        f"{type(law).__name__} drew values of shape {list(found)}, where {list(wanted)} is "
        "expected. `sample(sample_shape)` must return sample_shape + batch_shape + event_shape: "
        "pass the last two to Distribution.__init__."
    )


def _refusing_curvature(law: Any, values: Tensor) -> Tensor:
    """`values`, whose second derivative raises if it would be wrong."""
    while not _kinds.descends_from(law, _ONCE_DIFFERENTIABLE):
        law = vars(law).get("base_dist")
        if not isinstance(law, Distribution):
            return values
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return values
    # The compiled engine's dummies take no real hooks, and one would keep its traces from being
    # reused. That engine finds second derivatives by an eager run, which does raise.
    if type(values).register_hook is not Tensor.register_hook:
        return values
    return values + _derivatives.first_order_only(
        _kinds.tensors(law),
        f"Draws from {type(law).__name__} have no second derivative in torch. Draw a Normal and "
        "transform it, or take finite differences of the gradient.",
    )
