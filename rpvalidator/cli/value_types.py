"""The types of the values that options take."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import parse_duration


class Parsed(click.ParamType):  # type: ignore[type-arg]  # not generic before click 8.4
    """A value read by one of our own parsers, whose errors name the remedy."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)

    def split_envvar_value(self, rv: str) -> list[str]:
        return rv.replace(",", " ").split()


def choice(words: Iterable[str]) -> click.Choice[str]:
    return click.Choice([str(word) for word in words], case_sensitive=False)


def _path(name: str) -> click.Path:
    kind = click.Path(path_type=Path, readable=False)
    kind.name = name  # the word that --help shows
    return kind


ASN = Parsed("asn", parse_asn)
PREFIX = Parsed("prefix", Prefix.parse)
DURATION = Parsed("duration", parse_duration)
PATH = _path("path")
FILE = _path("file")
DIRECTORY = _path("dir")
