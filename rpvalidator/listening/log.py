"""The server's log: one line for each event, on standard error."""

import logging
import time

from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time

log = logging.getLogger("rpvalidator")

client_log = logging.getLogger("rpvalidator.clients")
"""For events that a client can cause. The rate is limited, so that a flood cannot fill a disk."""

_LINES_A_MINUTE = 300


class _LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = record.getMessage().strip()
        if record.exc_info:
            text += f": {record.exc_info[1]!r}"
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return f"{format_time(int(record.created))} {level}{printable(text)}"


class _RateLimit(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._until, self._lines = 0.0, 0

    def filter(self, record: logging.LogRecord) -> bool:
        if time.monotonic() > self._until:
            self._until, self._lines = time.monotonic() + 60, 0
        self._lines += 1
        if self._lines == _LINES_A_MINUTE + 1:
            log.warning("too many lines about clients; no more are logged in this minute")
        return self._lines <= _LINES_A_MINUTE


def start_logging(*, quiet: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_LineFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    rate_limit = _RateLimit()
    for name in (client_log.name, "asyncio", "uvicorn.error"):
        logging.getLogger(name).addFilter(rate_limit)
