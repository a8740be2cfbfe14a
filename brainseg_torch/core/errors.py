"""The errors that a user can put right. Their messages are one line and name the cause."""


class InputError(ValueError):
    """An image, table or model file that cannot be used."""


class SettingsError(InputError):
    """A wrong option or config."""
