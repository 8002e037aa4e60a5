"""Failures that are reported to the user in one line, without a traceback."""


class Error(Exception):
    """The base of every error rpvalidator raises on purpose."""


class InputError(Error, ValueError):
    """An argument, setting or file from the user cannot be understood."""


class StoreError(Error):
    """The data directory cannot be read or written."""


class NoResultError(StoreError):
    """No run has published a result in this data directory."""


class BusyError(Error):
    """Another sync holds the data directory."""


class NotPublishedError(Error):
    """A sync ended without publishing. The last result stands."""
