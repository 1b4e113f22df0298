"""The errors that a command shows as one message, with no traceback."""


class FlickerdError(Exception):
    """A failure whose message names the cause and the fix. Commands exit with status 1."""

    exit_status = 1


class InputError(FlickerdError, ValueError):
    """A bad call, configuration or input file. Commands exit with status 2."""

    exit_status = 2
