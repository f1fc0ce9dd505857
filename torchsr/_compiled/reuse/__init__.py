"""Tells whether a trace still holds, and makes new constants for one that does."""
