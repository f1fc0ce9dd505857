"""Differentiable sequential Monte Carlo with semi-independent resampling.

Write a model as a `StateSpaceModel`, and run it with `ParticleFilter`, `TwistedSMC` or
`KalmanFilter`. `fit` estimates its parameters, and `smooth` draws its states given all the data.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING

# First, so that it sees the files before any of them is loaded.
from torchsr._compiled import _sources  # noqa: F401

# isort: split
from torchsr import distributions, models, proposals, resampling
from torchsr._core import _torch_parts
from torchsr._core._errors import FilterCollapse
from torchsr.filter import AuxiliaryParticleFilter, ParticleFilter
from torchsr.fitting import Fit, Profile, fit
from torchsr.kalman import KalmanFilter, KalmanResult
from torchsr.model import StateSpaceModel, Step
from torchsr.parameter import Parameter
from torchsr.resampling import (
    IndependentResampler,
    MultinomialResampler,
    ResampleMove,
    ResidualResampler,
    SemiIndependentResampler,
    SoftResampler,
    StratifiedResampler,
    SystematicResampler,
    TransportResampler,
)
from torchsr.results import FilterResult, FilterState, Forecast, History
from torchsr.smoothing import smooth
from torchsr.twisted import TwistedResult, TwistedSMC

if TYPE_CHECKING:
    from torchsr import plot, pyro, tensorboard  # noqa: F401

__all__ = [
    "AuxiliaryParticleFilter",
    "FilterCollapse",
    "FilterResult",
    "FilterState",
    "Fit",
    "Forecast",
    "History",
    "IndependentResampler",
    "KalmanFilter",
    "KalmanResult",
    "MultinomialResampler",
    "Parameter",
    "ParticleFilter",
    "Profile",
    "ResampleMove",
    "ResidualResampler",
    "SemiIndependentResampler",
    "SoftResampler",
    "StateSpaceModel",
    "Step",
    "StratifiedResampler",
    "SystematicResampler",
    "TransportResampler",
    "TwistedResult",
    "TwistedSMC",
    "distributions",
    "fit",
    "models",
    "proposals",
    "resampling",
    "smooth",
]

_torch_parts.warn_of_missing()

# A pickle names the module that its class was in.
sys.modules["torchsr._auxiliary"] = sys.modules[AuxiliaryParticleFilter.__module__]
sys.modules["torchsr._faults"] = sys.modules[FilterCollapse.__module__]


def __getattr__(name: str) -> ModuleType:
    # These load heavy packages, so they wait until they are asked for.
    if name in ("plot", "pyro", "tensorboard"):
        return importlib.import_module(f"torchsr.{name}")
    raise AttributeError(f"module 'torchsr' has no attribute {name!r}")
