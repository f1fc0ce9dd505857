"""The linear-Gaussian model, for which `KalmanFilter` is exact."""

from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsr._scoring._gaussian import TrustedNormal, apply
from torchsr.model import Step
from torchsr.models._parameters import COVARIANCE, REAL, ReadyModel, Spec


class LinearGaussian(ReadyModel):
    """x₀ ~ N(m, P), x_t = F x_(t-1) + B u_t + N(0, Q), and y_t = H x_t + N(0, R).

    A number stands for a 1 × 1 matrix, and any argument may have batch axes in front.

    Args:
        transition_matrix, transition_cov: F and Q, `[Dx, Dx]`.
        observation_matrix, observation_cov: H `[Dy, Dx]` and R `[Dy, Dy]`.
        initial_mean, initial_cov: m `[Dx]` and P `[Dx, Dx]`.
        input_matrix: B `[Dx, Du]`, for the inputs u.
        learn: the names of the arguments to learn, or True for all.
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
        learn: bool | str | Collection[str] = False,
    ) -> None:
        super().__init__(
            learn,
            transition_matrix=Spec(transition_matrix, REAL, 2),
            transition_cov=Spec(transition_cov, COVARIANCE, 2),
            observation_matrix=Spec(observation_matrix, REAL, 2),
            observation_cov=Spec(observation_cov, COVARIANCE, 2),
            initial_mean=Spec(initial_mean, REAL, 1),
            initial_cov=Spec(initial_cov, COVARIANCE, 2),
            **({} if input_matrix is None else {"input_matrix": Spec(input_matrix, REAL, 2)}),
        )
        self._has_inputs = input_matrix is not None
        dx, dy = self.initial_mean.shape[-1], self.observation_matrix.shape[-2]
        expected = dict.fromkeys(["transition_matrix", "transition_cov", "initial_cov"], (dx, dx))
        expected |= {"observation_matrix": (dy, dx), "observation_cov": (dy, dy)}
        if self._has_inputs:
            expected["input_matrix"] = (dx, self.input_matrix.shape[-1])
        for name, shape in expected.items():
            if (found := getattr(self, name).shape)[-2:] != shape:
                raise ValueError(
                    f"{name} must have shape {list(shape)}, not {list(found)}: initial_mean "
                    f"gives Dx = {dx}, and observation_matrix Dy = {dy}."
                )

    @property
    def transition_cov(self) -> Tensor:
        """Q, `[Dx, Dx]`."""
        return self.transition_tril @ self.transition_tril.mT

    @property
    def observation_cov(self) -> Tensor:
        """R, `[Dy, Dy]`."""
        return self.observation_tril @ self.observation_tril.mT

    @property
    def initial_cov(self) -> Tensor:
        """P, `[Dx, Dx]`."""
        return self.initial_tril @ self.initial_tril.mT

    def initial(self, step: Step) -> Distribution:
        return TrustedNormal(self.initial_mean, self.initial_tril)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        mean = apply(self.transition_matrix, x)
        wanted = self.input_matrix.shape[-1] if self._has_inputs else 0
        given = 0 if step.inputs is None else step.inputs.shape[-1]
        if given != wanted:
            raise ValueError(f"The model's input_matrix takes {wanted} inputs a step, not {given}.")
        if step.inputs is not None:
            mean = mean + apply(self.input_matrix, step.inputs.to(x.dtype))
        return TrustedNormal(mean, self.transition_tril)

    def observation(self, x: Tensor, step: Step) -> Distribution:
        return TrustedNormal(apply(self.observation_matrix, x), self.observation_tril)
