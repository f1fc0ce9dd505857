"""Resampling schemes, as layers for a filter and as functions that draw indices.

They work on tensors alone, and know nothing of models.
"""

from torchsr.resampling._base import Propagate, Resampled, Resampler
from torchsr.resampling._classical import (
    MultinomialResampler,
    ResidualResampler,
    SoftResampler,
    StratifiedResampler,
    SystematicResampler,
)
from torchsr.resampling._indices import multinomial, residual, stratified, systematic
from torchsr.resampling._move import ResampleMove
from torchsr.resampling._semi_independent import IndependentResampler, SemiIndependentResampler
from torchsr.resampling._transport import TransportResampler

__all__ = [
    "IndependentResampler",
    "MultinomialResampler",
    "Propagate",
    "ResampleMove",
    "Resampled",
    "Resampler",
    "ResidualResampler",
    "SemiIndependentResampler",
    "SoftResampler",
    "StratifiedResampler",
    "SystematicResampler",
    "TransportResampler",
    "multinomial",
    "residual",
    "stratified",
    "systematic",
]
