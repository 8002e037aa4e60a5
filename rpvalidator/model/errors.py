"""Failures that are reported to the user in one line, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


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


@contextmanager
def reading(name: object, kind: str = "") -> Iterator[None]:
    """Whatever goes wrong with a user's file in the block is bad input, and names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        what = f"the {kind} {name}" if kind else name
        raise InputError(f"cannot read {what}: {error.strerror or error}") from None


@contextmanager
def own_disk(verb: str, directory: object) -> Iterator[None]:
    """For a block that touches no socket, and no name that a publisher chose."""
    try:
        yield
    except OSError as error:
        raise StoreError(f"cannot {verb} in {directory}: {error.strerror or error}") from None
