"""Scalar expressions, the maths and samplers built from them, and their machine code."""
