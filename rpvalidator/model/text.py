"""Text from other people: reading it however it was saved, and showing it safely."""

import json
from collections.abc import Iterable

from rpvalidator.model.errors import InputError


def decode_text(data: bytes, *, replace: bool = False) -> str:
    """Decode a saved file, with every line ending turned into a line feed.

    `replace` is for formats that are ASCII outside their comments, where a legacy code page
    cannot change the meaning.
    """
    encoding = json.detect_encoding(data)  # suits any text that begins with ASCII or a mark
    try:
        text = data.decode(encoding, "replace" if replace else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not {encoding} text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """Escape whatever a terminal or a log could take for a command or a new line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def suggestion(text: str, choices: Iterable[str]) -> str | None:
    """A question that offers the nearest choice. None if no choice is near enough to be meant."""
    from difflib import get_close_matches

    nearest = get_close_matches(text, list(choices), 1, cutoff=0.7)
    return f"did you mean {nearest[0]!r}?" if nearest else None
