"""Particle filters for Pyro models."""

from pyro.infer.smcfilter import SMCFailed

from torchsr.pyro._filter import SMCFilter
from torchsr.pyro._hmm import ParticleHMM
from torchsr.pyro._pmmh import PMMH
from torchsr.pyro._smc import SMC

__all__ = ["PMMH", "SMC", "ParticleHMM", "SMCFailed", "SMCFilter"]
