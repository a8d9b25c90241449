"""The error and the warning that bad data raises."""


class DataError(ValueError):
    """Data that cannot be used. The message names the column, the row and the cure."""


class DataWarning(UserWarning):
    """Data that was used only after a substitution, which the message describes."""
