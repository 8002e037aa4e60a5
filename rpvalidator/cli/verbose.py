"""Shows the log of `sync --verbose` on standard error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rpvalidator.cli.output import say
from rpvalidator.fetch.log import log
from rpvalidator.model.times import format_time


class _Lines(logging.Handler):
    def __init__(self, *, dated: bool) -> None:
        super().__init__()
        self._dated = dated

    def emit(self, record: logging.LogRecord) -> None:
        date = f"{format_time(int(record.created))} " if self._dated else ""
        with suppress(OSError):  # or a closed pipe would count as the repository's failure
            say(date + record.getMessage())


@contextmanager
def showing_fetches(*, dated: bool) -> Iterator[None]:
    """`serve` dates the lines of its child itself."""
    handler, level = _Lines(dated=dated), log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)
