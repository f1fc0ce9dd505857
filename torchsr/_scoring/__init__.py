"""Draws from and scores any one distribution."""
