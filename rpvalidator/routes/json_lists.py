"""Reads routes from JSON. Each is decoded separately, for its line number and to save memory."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from rpvalidator.model.errors import InputError
from rpvalidator.routes.columns import (
    ORIGIN_NAMES,
    PREFIX_NAMES,
    BadRow,
    Route,
    UnknownFormError,
    normalized,
    parse_origin,
    parse_prefix,
)

_LIST = re.compile(r'\s*(\{[^\[]*?"(routes|validated_routes|roas)"\s*:\s*)?\[\s*', re.IGNORECASE)
_AFTER_ITEM = re.compile(r"\s*,?\s*")
_ADVICE = 'write each route like {"prefix": "192.0.2.0/24", "asn": 64496}'

# As floats, the dotted AS numbers 1.1 and 1.10 would be equal.
_decode = json.JSONDecoder(parse_float=str, parse_int=str).raw_decode


def read_json(text: str) -> Iterator[Route | BadRow]:
    """An array, Routinator's `{"routes": [...]}`, or an object on each line."""
    line, counted_to = 1, 0
    with reporting_json_errors():
        for position, item in _items(text):
            try:
                yield _route(item)
            except InputError as error:
                line += text.count("\n", counted_to, position)
                if not counted_to and _is_other_document(text, position, item):
                    raise UnknownFormError(f"line {line}: {error}") from None
                counted_to = position or 1
                yield BadRow(line, str(error))


def _is_other_document(text: str, position: int, item: object) -> bool:
    """Whether the item is all of the text, and has no key for a prefix or an origin."""
    if not isinstance(item, dict) or _keys(tuple(item)) or text[:position].strip():
        return False
    return not text[_decode(text, position)[1] :].strip()


@contextmanager
def reporting_json_errors() -> Iterator[None]:
    try:
        yield
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: this is not JSON ({error.msg.lower()})"
        ) from None
    except RecursionError:
        raise InputError(f"the JSON is nested too deeply; {_ADVICE}") from None


def _items(text: str) -> Iterator[tuple[int, object]]:
    opening = _LIST.match(text)
    position = opening.end() if opening else len(text) - len(text.lstrip())
    while not text.startswith("]", position) if opening else position < len(text):
        item, end = _decode(text, position)
        yield position, item
        gap = _AFTER_ITEM.match(text, end)
        position = gap.end() if gap else end
    if opening:  # the text around the items must be valid too, or routes there would be missed
        head = text[: opening.end()]
        try:
            json.loads(head + text[position:], parse_int=str)
        except json.JSONDecodeError as error:
            place = error.pos if error.pos < len(head) else error.pos - len(head) + position
            raise json.JSONDecodeError(error.msg, text, place) from None


def _route(item: object) -> Route:
    if isinstance(item, dict):
        keys = _keys(tuple(item))
        if len(keys) == 2 and type(item[keys[0]]) is type(item[keys[1]]) is str:
            return parse_prefix(item[keys[0]]), parse_origin(item[keys[1]])
        for wrapper in ("validated_route", "route"):  # Routinator's answers
            if isinstance(item.get(wrapper), dict):
                return _route(item[wrapper])
    elif isinstance(item, str):
        item = item.replace("=>", " ").replace(",", " ").split()
    match item:
        case [str(first), str(second)]:
            prefix, origin = (second, first) if "/" in second else (first, second)
            return parse_prefix(prefix), parse_origin(origin)
    raise InputError(f"this is not a prefix and an AS number; {_ADVICE}")


@lru_cache(maxsize=64)
def _keys(keys: tuple[str, ...]) -> list[str]:
    """The key of the prefix, then the key of the origin. A missing key is left out."""
    by_name = {normalized(key): key for key in keys}
    found = []
    for names in (PREFIX_NAMES, ORIGIN_NAMES):
        found += [by_name[name] for name in names if name in by_name][:1]
    return found
