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
    """This data directory has no result, or its result is no longer whole."""


class PastError(NoResultError):
    """There was no whole result at that time, or the history cannot say what it was."""


class BusyError(Error):
    """Another sync holds the data directory."""


class NotPublishedError(Error):
    """A sync ended without publishing. The previous result is still the published result."""


class HeldBackError(NotPublishedError):
    """The VRPs would fall by more than `--max-drop`."""


@contextmanager
def reading(name: object, kind: str = "") -> Iterator[None]:
    """Turn any failure with a user's file into an `InputError` that names the file."""
    try:
        with naming(name):
            yield
    except OSError as error:
        what = f"the {kind} {name}" if kind else name
        raise InputError(f"cannot read {what}: {error.strerror or error}") from None


@contextmanager
def own_disk(verb: str, directory: object) -> Iterator[None]:
    """Blame our disk for any OSError. The block must use no socket and no publisher's file name."""
    try:
        yield
    except OSError as error:
        raise StoreError(f"cannot {verb} in {directory}: {error.strerror or error}") from None


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Begins the message of any `InputError` with the name of the input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
