"""What the package raises and warns."""


class InputError(ValueError):
    """An argument cannot be used. The message names the cause and the way out."""


class ReliabilityWarning(UserWarning):
    """A result was produced, but there is reason to doubt it."""
