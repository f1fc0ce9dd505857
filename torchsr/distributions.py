"""Distributions that state-space models need and torch lacks."""

from torchsr._scoring._angles import AngleNormal

__all__ = ["AngleNormal"]
