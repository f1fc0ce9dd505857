"""Ready-made state-space models. Each is short enough to copy as a template."""

from torchsr.models._linear_gaussian import LinearGaussian
from torchsr.models._range_bearing import RangeBearing
from torchsr.models._stochastic_volatility import StochasticVolatility

__all__ = ["LinearGaussian", "RangeBearing", "StochasticVolatility"]
