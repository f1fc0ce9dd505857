"""Turns a record into the scalar expressions of one candidate."""
