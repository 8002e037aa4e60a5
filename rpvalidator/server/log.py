"""The server's log: one line to an event, on standard error."""

import logging
import time

from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time

log = logging.getLogger("rpvalidator")

client_log = logging.getLogger("rpvalidator.clients")
"""For what a client can cause at will. It is rationed, so that no flood fills a disk."""

_LINES_A_MINUTE = 300


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = record.getMessage().strip()
        if record.exc_info:
            text += f": {record.exc_info[1]!r}"
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return f"{format_time(int(record.created))} {level}{printable(text)}"


class _Ration(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._until, self._lines = 0.0, 0

    def filter(self, record: logging.LogRecord) -> bool:
        if time.monotonic() > self._until:
            self._until, self._lines = time.monotonic() + 60, 0
        self._lines += 1
        if self._lines == _LINES_A_MINUTE + 1:
            log.warning("too many lines about clients; the rest of this minute's are left out")
        return self._lines <= _LINES_A_MINUTE


def start_logging(*, quiet: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    ration = _Ration()
    for name in (client_log.name, "asyncio", "uvicorn.error"):
        logging.getLogger(name).addFilter(ration)
