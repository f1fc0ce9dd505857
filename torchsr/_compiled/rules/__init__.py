"""The lowering rules: what each of torch's operations does to scalars, a file for each family.

`_elementwise` maps names to functions of nodes. Every other rule takes a `Call` and returns the
codes of its results, and `_table` collects those.
"""
