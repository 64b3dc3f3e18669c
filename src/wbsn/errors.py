"""The exceptions of wbsn. The class tells whether the input, the device or the rig failed."""


class WbsnError(Exception):
    """The base class. A message gives the cause and the remedy in one or two lines."""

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
    """A link to a unit could not be opened, was lost or timed out."""


class NoAnswerError(LinkError):
    """The host's end of a link works, but the unit is silent or has disconnected."""


class DeviceResetError(DeviceError):
    """A unit restarted during a run although its supply was steady."""
