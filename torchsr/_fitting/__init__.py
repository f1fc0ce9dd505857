"""The stages of `torchsr.fit`, from many starting points to one maximum and its standard errors.

`_procedure` runs a fit, and `_searches` orders its stages: `_scales`, `_iterated_filtering`,
`_ascent` and `_curvature`. They work on a "point", the vector of unconstrained parameters that
`_coordinates` defines, and evaluate it by `_likelihood`. `_verdict`, `_profile` and `_results`
report what was found.
"""
