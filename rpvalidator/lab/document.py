"""Reading a TOML file and tracking where each value is, so that an error can name the line."""

import tomllib
from bisect import bisect_left
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.text import decode_text

T = TypeVar("T")

_MOST_BYTES = 16 << 20
_CLOSINGS = ("", "]", "]}]", '"""', "'''")  # to end an unfinished list or string


@dataclass(frozen=True, slots=True)
class Node:
    """A table, a list or a single value. `value` is None for a key that is absent."""

    file: Path
    source: str
    value: Any
    steps: tuple[str | int, ...] = ()
    place: tuple[str, ...] = ()  # `steps` as shown in an error message

    @property
    def given(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> "Node":
        spelled = key if key in self.value else key.replace("-", "_")
        steps = (*self.steps, spelled) if spelled in self.value else self.steps
        return replace(self, value=self.value.get(spelled), steps=steps, place=(*self.place, key))

    def called(self, words: str) -> "Node":
        return replace(self, place=(*self.place[:-1], words))

    def refuse(self, cause: str) -> NoReturn:
        line = f" line {_line_of(self.source, self.steps)}" if self.steps else ""
        parts = f"{self.file}{line}", ", ".join(self.place), cause
        raise InputError(": ".join(filter(None, parts))) from None

    def expect_keys(self, *known: str) -> None:
        for key in self.value:
            usual = key.replace("_", "-")
            if usual not in known:
                cause = f"unknown key {key!r}; {suggestion(key, known)}"
            elif usual != key and usual in self.value:
                cause = f"{usual!r} is given twice; keep one"
            else:
                continue
            replace(self, steps=(*self.steps, key)).refuse(cause)

    def text(self) -> str:
        if not self.given:
            self.refuse("it is missing; add it")
        if isinstance(self.value, bool) or not isinstance(self.value, str | int):
            self.refuse("it must be a single string or number")
        if isinstance(self.value, int) and self.value.bit_length() > 64:
            self.refuse("the number is too large")
        return str(self.value).strip() or self.refuse("it is empty; give it a value")

    def read(self, parse: Callable[[str], T]) -> T:
        text = self.text()
        try:
            return parse(text)
        except InputError as error:
            self.refuse(str(error))

    def read_or(self, parse: Callable[[str], T], default: T) -> T:
        return self.read(parse) if self.given else default

    def choice(self, options: Collection[str]) -> str | None:
        """One of `options`, in any letter case, or None if the key is absent."""
        if not self.given:
            return None
        text, known = self.text(), {option.lower(): option for option in options}
        if text.lower() not in known:
            self.refuse(f"{text!r} is not allowed here; choose from {', '.join(options)}")
        return known[text.lower()]

    def items(self) -> list["Node"]:
        """The members of a list that needs at least one. A single value is a list of one."""
        if not isinstance(self.value, list):
            return [self]
        return self._members() or self.refuse("it is empty; list at least one")

    def tables(self) -> list["Node"]:
        members = self._members() if isinstance(self.value, list) else [self] * self.given
        for member in members:
            if not isinstance(member.value, dict):
                header = ".".join(step for step in self.steps if isinstance(step, str))
                member.refuse(f"it must be a table; begin it with the line [[{header}]]")
        return [each.called(f"{self.place[-1]} {n}") for n, each in enumerate(members, 1)]

    def _members(self) -> list["Node"]:
        return [
            replace(self, value=value, steps=(*self.steps, index))
            for index, value in enumerate(self.value)
        ]


def read_document(path: Path) -> Node:
    with reading(path, "plan"), path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is over {_MOST_BYTES >> 20} MB, which is too large for a plan")
    try:
        source = decode_text(data)
        # As a float, the AS number 1.10 would turn into 1.1.
        return Node(path, source, tomllib.loads(source, parse_float=str))
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def suggestion(word: str, known: Collection[str]) -> str:
    nearest = get_close_matches(word.lower(), known, 1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"


def _line_of(source: str, steps: tuple[str | int, ...]) -> int:
    """`tomllib` keeps no positions. Find the fewest leading lines that contain the value."""
    lines = source.split("\n")

    def has_value(count: int) -> bool:
        value = _parse_start(lines, count)
        try:
            for step in steps:
                value = value[step]
        except LookupError:
            return False
        return True

    return bisect_left(range(len(lines)), True, key=has_value)


def _parse_start(lines: list[str], count: int) -> Any:
    for end in range(count, len(lines) + 1):
        for closing in _CLOSINGS:
            with suppress(tomllib.TOMLDecodeError):
                return tomllib.loads("\n".join([*lines[:end], closing]))
    raise AssertionError("the whole file has been parsed before")
