"""Colour for the words that name a state. Only a terminal gets it, and `NO_COLOR` turns it off."""

import os
import re
import sys

import click

_COLOURS = {
    **dict.fromkeys(("ok", "valid", "usable", "published", "gained"), "green"),
    **dict.fromkeys(("warning", "not-found", "unknown", "ignored", "held"), "yellow"),
    **dict.fromkeys(("critical", "error", "invalid", "unusable", "failed", "lost"), "red"),
}


def is_wanted() -> bool:
    is_refused = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return sys.stdout.isatty() and not is_refused


def coloured(text: str, width: int = 0) -> str:
    """Pads the text to the width. A state may be followed by a letter, as in "warning D"."""
    colour = _COLOURS.get(re.sub(" [A-G]$", "", text).lower())
    shown = click.style(text, fg=colour) if colour and is_wanted() else text
    return shown + " " * (width - len(text))
