"""The error that any layer may raise when the cause is something the user can mend."""


class UserError(Exception):
    """Shown as it is, in one or two lines that name the cause and the next step, never with a traceback."""
