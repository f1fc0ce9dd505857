"""Calls a model and a proposal, and weighs one step's candidates."""
