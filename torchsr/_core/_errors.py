"""The library's exceptions."""


class FilterCollapse(ValueError):
    """No candidate of a series was possible. The message names the step and the series."""


class ModelFault(ValueError):
    """A model produced something invalid."""
