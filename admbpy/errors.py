"""The errors and warnings that admbpy raises about a user's model, data or files."""


class AdmbpyError(ValueError):
    """A mistake in what admbpy was given. The message says where it is and what to try."""


class DataError(AdmbpyError):
    """An input table, array or file that cannot be used as it is."""


class ModelError(AdmbpyError):
    """A declaration, procedure, start value or template that cannot be used as it is."""


class AdmbpyWarning(UserWarning):
    """Something that a result can be computed in spite of, but that its reader must know."""
