"""The library's error and its warning."""


class InputError(ValueError):
    """An argument, a model or a file cannot be used. The message names it and the remedy."""


class BoundWarning(UserWarning):
    """A bound was computed, but there is a reason to doubt it."""
