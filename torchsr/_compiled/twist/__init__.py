"""Fits a Gaussian twist. The arithmetic is machine code, whichever engine runs the model."""
