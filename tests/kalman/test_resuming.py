"""A Kalman filter that goes on from an earlier result equals the unbroken one."""

import dataclasses
import io
import math

import pytest
import torch
from support import ModelM, linear_problem, variant
from torch.distributions import Normal
from torch.testing import assert_close

import torchsr
from torchsr import KalmanFilter, KalmanResult
from torchsr.models import LinearGaussian


def saved(result):
    file = io.BytesIO()
    torch.save(result, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def as_in_format_2(result):
    return KalmanResult(*(getattr(result, field.name) for field in dataclasses.fields(result)[:5]))


def seasonal(echo):
    """It reads the time, indexes by a counter, and may read the last observation."""

    def transition(x, step):
        push = torch.tensor([0.5, -1.0, 2.0])[x["day"] % 3] + 0.1 * step.t
        push = push + echo * step.previous_y if echo else push
        return {"day": x["day"] + 1, "level": Normal(0.8 * x["level"] + push, 0.5)}

    return variant(
        initial=lambda step: {"day": torch.tensor([1]), "level": Normal(0.0, 1.0)},
        transition=transition,
        observation=lambda x, step: Normal(x["level"], 1.0),
    )


@pytest.mark.parametrize("keep", [lambda result: result, saved, as_in_format_2])
@pytest.mark.parametrize("cut", [1, 2, 3])
@pytest.mark.parametrize("named", [False, True])
def test_two_pieces_equal_the_whole(keep, cut, named):
    model, y, inputs = linear_problem()
    if named:
        model, y = seasonal(0 if keep is as_in_format_2 else 0.3), torch.randn(2, 4, 1)
    kalman = KalmanFilter(model).double()
    for method in (kalman, kalman.smooth):
        first = keep(method(y[..., :cut, :], inputs[:cut]))
        whole, rest = method(y, inputs), method(y[..., cut:, :], inputs[cut:], state=first)
        means = [each.mean["level"] if named else each.mean for each in (whole, rest)]
        assert_close(means[1], means[0][..., cut:, :])
        assert_close(rest.covariance, whole.covariance[..., cut:, :, :])
        assert_close(rest.log_likelihood_increments, whole.log_likelihood_increments[..., cut:])
        assert_close(rest.log_likelihood, whole.log_likelihood)


def test_streaming_in_float32_loses_nothing_under_a_vague_prior():
    """After one step the covariance is 10⁷ along one diagonal and 10⁻² along the other."""
    model = LinearGaussian(
        [[1, 0], [0, 0.9]], 1e-3 * torch.eye(2), [1, 1], 0.01, [0, 0], 1e7 * torch.eye(2)
    )
    kalman, y, state = KalmanFilter(model), 100 + torch.randn(30), None
    for t in range(30):
        state = saved(kalman(y[t : t + 1], state=state))
    whole = kalman(y)
    assert state.mean.dtype == torch.float32
    assert_close(state.mean, whole.mean[-1:], rtol=2e-7, atol=0)
    assert_close(state.log_likelihood, whole.log_likelihood, rtol=2e-7, atol=0)


def test_derivatives_pass_through_the_state_unless_it_is_detached():
    def total(matrix, noise, detach=False):
        kalman = KalmanFilter(LinearGaussian(matrix, noise, 1, 1, 0, 1))
        first = kalman([1.0, None])
        rest = kalman.smooth([2.0, 0.5], state=first.detach() if detach else first)
        return rest.log_likelihood + rest.mean.sum() + rest.variance.sum()

    point = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.8, 0.5)]
    assert torch.autograd.gradcheck(total, point, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(total, point)
    through, cut = (torch.autograd.grad(total(*point, flag), point)[0] for flag in (False, True))
    assert (through - cut).abs() > 0.01


def test_replaced_moments_count():
    kalman = KalmanFilter(ModelM())
    first = kalman([1.0])
    moved = dataclasses.replace(
        first, mean=torch.tensor([[10.0]]), covariance=torch.full((1, 1, 1), 2.0)
    )
    result = kalman([11.0], state=moved)
    assert (result.mean.item(), result.variance.item()) == pytest.approx((10.75, 0.75))


def test_an_observation_that_was_certain_before_the_break_is_still_refused():
    model = LinearGaussian(
        torch.eye(2), torch.zeros(2, 2), [0.3, 0.7], 0, [0, 0], [[1, 0.2], [0.2, 3]]
    )
    kalman = KalmanFilter(model)
    with pytest.raises(ValueError, match="singular or has overflowed at step 1"):
        kalman([1.0], state=kalman([1.0]))


def test_mistakes_are_named():
    kalman, echoing = KalmanFilter(ModelM()), KalmanFilter(seasonal(0.3))
    first = kalman([1.0])
    for message, state in {
        "must be a KalmanResult, not FilterState": torchsr.ParticleFilter(ModelM(), 2).step(1.0),
        r"batch shape \[2\], and y has \[\]": kalman(torch.zeros(2, 1, 1)),
        "state is on meta": first.to("meta"),
        "not finite": dataclasses.replace(first, mean=first.mean * math.nan),
        "positive semidefinite": dataclasses.replace(first, covariance=-first.covariance),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            kalman([2.0], state=state)
    with pytest.raises(ValueError, match=r"reads `step\.previous_y`.*Filter from the start"):
        echoing([2.0], state=as_in_format_2(echoing([1.0])))
