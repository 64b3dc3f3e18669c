"""The errors that every part raises. Each kind tells the caller whose fault it is."""


class WbsnError(Exception):
    """The root. A message is one or two lines that name the cause and the cure."""

    exit_status = 3


class InputError(WbsnError, ValueError):
    """The caller's argument or file is wrong."""

    exit_status = 2


class DeviceError(WbsnError):
    """A unit answered, but refused a command or broke the protocol."""

    exit_status = 1


class RigError(WbsnError):
    """The bench or the host failed, which says nothing about the unit."""


class LinkError(RigError):
    """A link to a unit could not be opened, was lost or fell silent."""


class NoAnswerError(LinkError):
    """The host's end of a link works, but the unit is silent or has hung up."""


class DeviceResetError(DeviceError):
    """A unit restarted during a run although its supply was steady."""
