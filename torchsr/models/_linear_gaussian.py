"""The linear-Gaussian model with constant matrices."""

from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsr._core._domains import COVARIANCE, REAL
from torchsr._scoring._gaussian import TrustedNormal, apply
from torchsr.model import Step
from torchsr.models._parameters import ReadyModel, Spec


class LinearGaussian(ReadyModel):
    """The linear-Gaussian state-space model, which `KalmanFilter` filters exactly.

    The first state is x₀ ~ N(m, P). Then x_t = F x_(t-1) + B u_t + c + N(0, Q) for inputs u, and
    y_t = H x_t + d + N(0, R).

    A number stands for a 1 × 1 matrix, and any argument may have batch axes in front. A covariance
    may be singular, and is then learned within the subspace that it spans.

    Args:
        transition_matrix, transition_cov: F and Q, `[Dx, Dx]`.
        observation_matrix, observation_cov: H `[Dy, Dx]` and R `[Dy, Dy]`.
        initial_mean, initial_cov: m `[Dx]` and P `[Dx, Dx]`.
        input_matrix: B `[Dx, Du]`, for the inputs u.
        transition_offset, observation_offset: c `[Dx]` and d `[Dy]`, or one number for all
            coordinates.
        learn: the names of the arguments to make trainable, or True for all.
    """

    def __init__(
        self,
        transition_matrix: Any,
        transition_cov: Any,
        observation_matrix: Any,
        observation_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        *,
        input_matrix: Any = None,
        transition_offset: Any = None,
        observation_offset: Any = None,
        learn: bool | str | Collection[str] = False,
    ) -> None:
        optional = {
            "input_matrix": Spec(input_matrix, REAL, 2),
            "transition_offset": Spec(transition_offset, REAL, 1),
            "observation_offset": Spec(observation_offset, REAL, 1),
        }
        super().__init__(
            learn,
            transition_matrix=Spec(transition_matrix, REAL, 2),
            transition_cov=Spec(transition_cov, COVARIANCE, 2),
            observation_matrix=Spec(observation_matrix, REAL, 2),
            observation_cov=Spec(observation_cov, COVARIANCE, 2),
            initial_mean=Spec(initial_mean, REAL, 1),
            initial_cov=Spec(initial_cov, COVARIANCE, 2),
            **{name: spec for name, spec in optional.items() if spec.value is not None},
        )
        self._check_shapes()

    def _optional(self, name: str) -> Any:
        # None, not zeros: older saved files lack such a buffer, and adding it would cost time.
        return getattr(self, name) if name in self._raw_domains else None

    def _check_shapes(self) -> None:
        shapes = {n.replace("_tril", "_cov"): getattr(self, n).shape for n in self._raw_domains}
        dx, dy = shapes["initial_mean"][-1], shapes["observation_matrix"][-2]
        expected: dict[str, tuple[int, ...]]
        expected = dict.fromkeys(["transition_matrix", "transition_cov", "initial_cov"], (dx, dx))
        expected |= {"observation_matrix": (dy, dx), "observation_cov": (dy, dy)}
        if "input_matrix" in shapes:
            expected["input_matrix"] = (dx, shapes["input_matrix"][-1])
        for name, size in ("transition_offset", dx), ("observation_offset", dy):
            if name in shapes and shapes[name][-1] != 1:
                expected[name] = (size,)
        for name, shape in expected.items():
            if shapes[name][-len(shape) :] != shape:
                raise ValueError(
                    f"{name} must have shape {list(shape)}, not {list(shapes[name])}: "
                    f"initial_mean gives Dx = {dx}, and observation_matrix Dy = {dy}."
                )

    def _covariance(self, name: str) -> Tensor:
        factor = getattr(self, name)
        covariance = factor @ factor.mT
        return covariance + self._excess[name].to(factor) if name in self._excess else covariance

    @property
    def transition_cov(self) -> Tensor:
        """Q, `[Dx, Dx]`."""
        return self._covariance("transition_tril")

    @property
    def observation_cov(self) -> Tensor:
        """R, `[Dy, Dy]`."""
        return self._covariance("observation_tril")

    @property
    def initial_cov(self) -> Tensor:
        """P, `[Dx, Dx]`."""
        return self._covariance("initial_tril")

    def initial(self, step: Step) -> Distribution:
        return TrustedNormal(self.initial_mean, self.initial_tril)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        mean, matrix = apply(self.transition_matrix, x), self._optional("input_matrix")
        wanted = 0 if matrix is None else matrix.shape[-1]
        given = 0 if step.inputs is None else step.inputs.shape[-1]
        # A subclass may have its own use for the inputs.
        if given != wanted and (wanted or type(self) is LinearGaussian):
            raise ValueError(f"The model's input_matrix takes {wanted} inputs a step, not {given}.")
        if wanted and step.inputs is not None:
            mean = mean + apply(matrix, step.inputs.to(x.dtype))
        mean = _shifted(mean, self._optional("transition_offset"))
        return TrustedNormal(mean, self.transition_tril)

    def observation(self, x: Tensor, step: Step) -> Distribution:
        mean = _shifted(apply(self.observation_matrix, x), self._optional("observation_offset"))
        return TrustedNormal(mean, self.observation_tril)


def _shifted(mean: Tensor, offset: Tensor | None) -> Tensor:
    return mean if offset is None else mean + offset
