"""The errors that a user can cause or mend. Each message names the file and the cause."""


class XshooterError(Exception):
    """The base of every error that this package raises on purpose."""


class FrameError(XshooterError):
    """A file cannot be read, or is not what its header says."""


class CalibrationError(XshooterError):
    """A calibration is missing, or its frames do not give a usable one."""


class ReductionError(XshooterError):
    """A step cannot be done on these data."""


class ArchiveError(XshooterError):
    """The archive cannot be opened, read or written, or lacks what was asked for."""


class NoArchiveError(ArchiveError):
    """The folder that was named is not an archive."""


class SettingsError(XshooterError):
    """A setting, or another value that the user typed, is not understood."""
