"""Warns of gradients that autograd gets wrong in silence, under either engine."""
