"""The error that users are meant to read."""


class InputError(Exception):
    """Bad input. The text names the file or field and the cause; the command exits with status 2."""
