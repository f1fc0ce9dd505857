"""The time loop and the resamplers, in Numba. They are compiled once, and serve every model."""
