"""The library's exceptions."""


class FilterCollapse(ValueError):
    """All particles of a series have zero weight. The message names the step and the series."""


class ModelFault(ValueError):
    """A model produced a NaN, an infinite value or a distribution with invalid parameters."""
