"""Lowering: turns a record of tensor operations into the scalar expressions of one candidate.

`_lowering` walks the record, and applies one of the `rules` to each entry. `_elements` tracks which
scalar each tensor element is, and `_lanes` which particle and series it belongs to. Together they
prove that all candidates compute the same, so that one kernel serves them all.
"""
