"""Weights, users' data, argument checks, seeds and exceptions."""
