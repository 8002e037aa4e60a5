"""Instants are whole seconds of Unix time; people read and write them as RFC 3339."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from rpvalidator.model.errors import InputError

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NEVER = 253402300799  # 9999-12-31T23:59:59Z, the last instant a certificate can name

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_1 = -62135596800
_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": 1}


def to_datetime(instant: int) -> datetime:
    return _EPOCH + timedelta(seconds=instant)


def format_time(instant: int) -> str:
    return to_datetime(instant).isoformat().replace("+00:00", "Z")


def parse_time(text: str) -> int:
    """Read RFC 3339 or Unix time. A time without an offset is UTC.

    A URL turns the plus sign of an offset into a space.
    """
    text = text.strip()
    if re.fullmatch(r"[0-9]{9,11}", text):
        return int(text)
    try:
        moment = datetime.fromisoformat(re.sub(r"(?<=:\d\d) (?=\d\d:\d\d$)", "+", text.upper()))
    except ValueError:
        raise InputError(f"{text!r} is not a time; write it like 2026-01-31T12:00:00Z") from None
    instant = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    if not _YEAR_1 <= instant <= NEVER:
        raise InputError(f"{text!r} is outside the years 1 to 9999 in UTC")
    return instant


def parse_duration(text: str) -> int:
    """Read a number of seconds, or a number followed by s, m, h or d."""
    match = re.fullmatch(r"([0-9]{1,9})\s*([smhd]?)", text.strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a duration; write it like 90s, 15m, 24h or 7d")
    return int(match[1]) * _UNITS[match[2] or "s"]


def format_duration(seconds: int) -> str:
    """The largest unit of which there are at least two, rounded down."""
    for unit, size in _UNITS.items():
        if abs(seconds) >= 2 * size:
            return f"{seconds // size}{unit}"
    return f"{seconds}s"


def parse_since(text: str, now: int) -> int:
    """Read a time, or a duration that ends now."""
    for parse in (parse_time, lambda text: now - parse_duration(text)):
        with suppress(InputError):
            return max(parse(text), 0)
    raise InputError(f"{text!r} is no duration or time; write it like 24h or 2026-01-31T12:00:00Z")
