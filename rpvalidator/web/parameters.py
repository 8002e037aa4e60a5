"""Reading a query string. A mistyped filter is refused, or it would select everything."""

import re
from collections.abc import Callable, Collection
from typing import TypeVar

from starlette.requests import Request

from rpvalidator.model.errors import InputError, naming

T = TypeVar("T")


class Parameters:
    def __init__(self, request: Request, *single: str, repeatable: Collection[str] = ()) -> None:
        self.request, self._values = request, request.query_params
        known = (*single, *repeatable)
        for name in self._values:
            if name not in known:
                raise InputError(f"there is no parameter {name!r}; choose from {', '.join(known)}")
            if name in single and len(self._values.getlist(name)) > 1:
                raise InputError(f"the parameter {name!r} is given twice; keep one")

    def get(self, name: str, parse: Callable[[str], T]) -> T | None:
        """An empty value, which is what a form sends for a blank field, counts as none."""
        return self.each(name, parse)[0] if self._values.get(name, "").strip() else None

    def each(self, name: str, parse: Callable[[str], T]) -> tuple[T, ...]:
        """Every value is parsed, even an empty one."""
        with naming(name):
            return tuple(parse(text.strip()) for text in self._values.getlist(name))

    def choice(self, name: str, choices: Collection[str]) -> str | None:
        def choose(text: str) -> str:
            for each in choices:
                if each.lower() == text.lower():
                    return each
            hint = f"choose from {', '.join(choices)}" if len(choices) < 12 else "see the manual"
            raise InputError(f"{text!r} is unknown; {hint}")

        return self.get(name, choose)

    def flag(self, name: str) -> bool:
        return self.choice(name, ("true", "false", "1", "0")) in ("true", "1")

    def number(self, name: str, least: int = 0, most: int = 10**9) -> int | None:
        def read(text: str) -> int:
            if not re.fullmatch(r"[0-9]{1,20}", text) or not least <= int(text) <= most:
                raise InputError(f"{text!r} is not a number from {least} to {most}")
            return int(text)

        return self.get(name, read)
