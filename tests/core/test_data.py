"""Data as people hold it."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from support import TYPICAL, ModelM, assert_mean, assert_same, over, repeated, variant
from torch import distributions as D

import torchsr
from torchsr import ParticleFilter

pytestmark = pytest.mark.usefixtures("engine")


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "y",
    [
        [1, 2, 3],
        (1.0, 2.0, 3.0),
        [[1], [2], [3]],
        range(1, 4),
        np.array([1, 2, 3], dtype=np.uint8),
        np.array([3.0, 2.0, 1.0])[::-1],
        np.array([1, 2, 3], dtype=">f4"),
        np.array([1, 2, 3], dtype=object),
        read_only(np.array([1.0, 2.0, 3.0])),
        pd.Series([1, 2, 3], index=[9, 8, 7]),
        pd.Series([1, 2, 3], dtype="Int64"),
        pd.DataFrame({"a": [1.0, 2.0, 3.0]}),
        torch.tensor([1, 2, 3]),
        torch.tensor([1, 2, 3], dtype=torch.float64),
        list(torch.tensor([1.0, 2.0, 3.0])),
    ],
)
def test_containers_give_the_same_result(y):
    pf = ParticleFilter(ModelM(), 10)
    assert_same(pf(y, seed=0), pf(torch.tensor([1.0, 2.0, 3.0]), seed=0))


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        [[1], [pd.NA], [3]],
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        list(np.ma.array([1, 99, 3], mask=[0, 1, 0])),
        list(np.ma.array([[1], [99], [3]], mask=[0, 1, 0])),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.DataFrame({"a": [1, None, 3]}, dtype="Float32"),
    ],
)
def test_ways_of_marking_a_gap(y):
    pf = ParticleFilter(ModelM(), 10)
    assert_same(pf(y, seed=0), pf(torch.tensor([1.0, math.nan, 3.0]), seed=0))


def test_columns_of_mixed_types():
    pf = ParticleFilter(variant(observation=lambda x, step: D.Normal(x, torch.ones(3))), 10)
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [0.5, 1.5], "c": [True, False]})
    assert_same(pf(frame, seed=0), pf([[1, 0.5, 1], [math.nan, 1.5, 0]], seed=0))


COVARIANCE = torch.tensor([[2.0, 0.8, 0.1], [0.8, 1.0, 0.3], [0.1, 0.3, 1.0]])


@over(TYPICAL)
@pytest.mark.parametrize(
    "law",
    [
        lambda x: D.Normal(x, torch.tensor([3.0, 1.0, 2.0])),
        lambda x: D.Independent(
            D.StudentT(torch.tensor(1e7).double(), x.expand(*x.shape[:-1], 3), 1.0), 1
        ),
        lambda x: D.MultivariateNormal(x.expand(*x.shape[:-1], 3), COVARIANCE),
        lambda x: D.LowRankMultivariateNormal(
            x.expand(*x.shape[:-1], 3), torch.full((3, 1), 0.6), torch.full((3,), 0.64)
        ),
    ],
)
def test_missing_coordinates_are_marginalised(resampler, law):
    # With only its middle coordinate observed, each of these is model M.
    y = repeated([[math.nan, 1, math.nan], [math.nan, 2, math.nan]], 50)
    result = ParticleFilter(variant(observation=lambda x, step: law(x)), 500, resampler)(y)
    assert_mean(result.log_likelihood, -3.3426)
    assert_mean(result.mean[:, -1], 1.4)


def test_an_unknown_marginal_is_refused_but_whole_gaps_are_not():
    pf = ParticleFilter(
        variant(observation=lambda x, step: D.Dirichlet(torch.cat([x, -x], -1).exp())), 9
    )
    with pytest.raises(ValueError, match=r"step 1.*marginal of Dirichlet"):
        pf([[0.5, 0.5], [0.5, None]])
    assert pf([[[0.5, 0.5]], [[None, None]]]).log_likelihood[1] == 0


MAP = 5e6 + np.cumsum(np.full(20, 1.37))


def test_narrowing_warns_only_where_it_loses_the_signal():
    pf = ParticleFilter(ModelM(5e6), 5)
    with pytest.warns(UserWarning, match=r"y to float32.*\.double\(\)"):
        pf(MAP)
    with pytest.warns(UserWarning, match="y to float32"):
        pf.step(MAP[0])
    with pytest.warns(UserWarning, match="inputs to float32"):
        pf(np.zeros(20), MAP)
    # Any other warning is an error in this suite.
    pf(1e9 * np.random.default_rng(0).normal(size=20))
    pf(np.full(20, 0.1))
    pf.double()(MAP)


@pytest.mark.parametrize(
    ("y", "inputs", "message"),
    [
        (np.zeros((10, 3)), None, r"y has 3 coordinates.*y\.T\[\.\.\., None\]"),
        (pd.DataFrame({"a": [1.0], "city": ["Oslo"]}), None, "Column 'city' of y holds 'Oslo'"),
        (
            pd.DataFrame({"day": pd.to_datetime(["2020-01-01"])}),
            None,
            "Column 'day' of y holds dates",
        ),
        (pd.Series(pd.to_datetime(["2020-01-01"], utc=True)), None, "Drop text and dates"),
        (["1", "2"], None, "holds text"),
        ([1j], None, "complex"),
        ([1, math.inf], None, r"infinite.*index \[1, 0\].*NaN"),
        ([1e300], None, "infinite in torch.float32"),
        ([], None, "empty"),
        (np.zeros((0, 4, 1)), None, "empty"),
        (3.0, None, "one number"),
        ([[1, 2], [3]], None, "different lengths"),
        ([1, 2], [1, 2, 3], "one row for each of the 2 steps"),
        ([1, 2], np.zeros((4, 2, 1)), "inputs has shape"),
        ([1, 2], [0, math.nan], "inputs is not finite"),
        (torch.zeros(2, device="meta"), None, "y is on meta and the model on cpu"),
    ],
)
def test_bad_data_is_named(y, inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ParticleFilter(ModelM(), 3)(y, inputs)
    with pytest.raises((ValueError, TypeError), match=message):
        torchsr.KalmanFilter(torchsr.models.LinearGaussian(1, 1, 1, 1, 0, 1))(y, inputs)
