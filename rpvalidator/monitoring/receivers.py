"""`--notify-url` and `--notify-command`: the message, and the two ways to send it."""

import json
import socket
from collections.abc import Callable
from functools import partial
from os.path import abspath
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread

from rpvalidator.model.errors import Error
from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time
from rpvalidator.monitoring.health_changes import HealthChange
from rpvalidator.monitoring.hooks import run_command

POST_SECONDS = 10

# A chat service refuses or cuts a text of over about 4,000 characters.
_MOST_LINES, _LONGEST_LINE = 7, 500
# A mention begins with `@` or `<`. An entity such as `&#64;` can stand for either.
_WITHOUT_MENTIONS = str.maketrans({"@": "(at)", "<": "(", ">": ")", "&": "%26"})

Receivers = dict[str, Callable[[HealthChange], None]]
"""How to send to each receiver, by the name of its option. A failure raises `Error`."""


def receivers(data_dir: Path, url: str | None, command: str | None) -> Receivers:
    def send(way: Callable[[bytes], None], change: HealthChange) -> None:
        way(_message(data_dir, change))

    ways = {
        "notify-url": url and partial(_post, url),
        "notify-command": command and partial(run_command, command),
    }
    return {name: partial(send, way) for name, way in ways.items() if way}


def _message(data_dir: Path, change: HealthChange) -> bytes:
    host, when = socket.gethostname(), format_time(change.at)
    lines = [f"rpvalidator on {host} ({abspath(data_dir)}) is {change.health['state']} at {when}"]
    lines += (words for _, words in change.lines[:_MOST_LINES])
    if more := change.lines[_MOST_LINES:]:
        lines.append(f"and {len(more):,} more; see `rpvalidator report`")
    safe = (printable(line).translate(_WITHOUT_MENTIONS) for line in lines)
    text = "\n".join(line[:_LONGEST_LINE] + "..." * (len(line) > _LONGEST_LINE) for line in safe)
    return json.dumps({"text": text, **change.health, "host": host, "time": when}).encode() + b"\n"


def _post(url: str, body: bytes) -> None:
    """The timeout of `requests` is for each read, so the whole request is timed from outside."""
    outcome: SimpleQueue[str | None] = SimpleQueue()
    Thread(target=lambda: outcome.put(_why_not_posted(url, body)), daemon=True).start()
    try:
        why = outcome.get(timeout=POST_SECONDS)
    except Empty:
        why = f"there was no answer in {POST_SECONDS} s"
    if why:
        raise Error(why)


def _why_not_posted(url: str, body: bytes) -> str | None:
    """The library's messages hold the URL, which is a secret. So only their type is told."""
    import requests  # a server without a URL need not hold this in memory

    try:
        with requests.post(
            url,
            body,
            headers={"Content-Type": "application/json"},
            timeout=2 * POST_SECONDS,
            allow_redirects=False,  # a redirected POST would arrive without its body
            stream=True,
        ) as answer:
            status = answer.status_code
    except (OSError, ValueError) as error:
        return f"the request failed ({type(error).__name__})"
    return None if 200 <= status < 300 else f"the answer was HTTP {status}"
