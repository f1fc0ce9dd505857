"""Distributions that state-space models need and torch lacks."""

from torchsr._scoring._angles import AngleNormal
from torchsr._scoring._cut_normals import CensoredNormal, RoundedNormal, TruncatedNormal
from torchsr._scoring._euler_multinomial import EulerMultinomial

__all__ = ["AngleNormal", "CensoredNormal", "EulerMultinomial", "RoundedNormal", "TruncatedNormal"]
