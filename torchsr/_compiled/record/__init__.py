"""Runs one step on dummy particles, and notes its tensor operations."""
