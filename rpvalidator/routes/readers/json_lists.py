"""Reads routes from JSON. Each is decoded separately, for its line number and to save memory."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    PREFIX_NAMES,
    AggregateRoute,
    BadRow,
    Entry,
    Route,
    UnknownFormError,
    normalized,
    parse_origin,
    parse_prefix,
)
from rpvalidator.routes.readers.named_fields import is_same_field, named_route, origin_fields

_LIST = re.compile(r'\s*(\{[^\[]*?"(routes|validated_routes|roas)"\s*:\s*)?\[\s*', re.IGNORECASE)
_VISIBLE = re.compile(r"\S")
_AFTER_ITEM = re.compile(r"\s*,?\s*")
_REPEATED = "\0"
_ADVICE = 'write each route like {"prefix": "192.0.2.0/24", "asn": 64496}'


def _with_repeated_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A repeated key gets a suffix, so that its first value is not lost."""
    fields = dict(pairs)
    if len(fields) == len(pairs):
        return fields
    fields = {}
    for key, value in pairs:
        fields[key if key not in fields else f"{key}{_REPEATED}{len(fields)}"] = value
    return fields


# As floats, the dotted AS numbers 1.1 and 1.10 would be equal.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, object_pairs_hook=_with_repeated_keys)
_decode = _DECODER.raw_decode


def read_json(text: str, local_as: int | None = None) -> Iterator[Entry]:
    """An array, Routinator's `{"routes": [...]}`, or an object on each line."""
    line, counted_to = 1, 0
    with reporting_json_errors():
        for position, item in _items(text):
            line += text.count("\n", counted_to, position)
            counted_to = position
            try:
                yield _route(line, item, local_as)
            except InputError as error:
                if _is_other_document(text, position, item):
                    raise UnknownFormError(f"line {line}: {error}") from None
                yield BadRow(line, str(error))


def _is_other_document(text: str, position: int, item: object) -> bool:
    """Whether the item is all of the text, and has no key for a prefix or an origin."""
    if not isinstance(item, dict) or any(_keys(tuple(item))) or _VISIBLE.search(text, 0, position):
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
            around = _DECODER.decode(head + text[position:])
        except json.JSONDecodeError as error:
            place = error.pos if error.pos < len(head) else error.pos - len(head) + position
            raise json.JSONDecodeError(error.msg, text, place) from None
        if _lists_route([around] if isinstance(around, dict) else around):
            raise InputError(
                "the JSON has routes outside its first list; put all of them in one list"
            )


def _lists_route(value: object) -> bool:
    """Whether an array at any depth has a route in it."""
    if isinstance(value, dict):
        return any(map(_lists_route, value.values()))
    for item in value if isinstance(value, list) else ():
        with suppress(InputError):
            return bool(_route(0, item, 0))
        if _lists_route(item):
            return True
    return False


def _route(line: int, item: object, local_as: int | None) -> Route | AggregateRoute:
    if isinstance(item, dict):
        prefixes, origins = _keys(tuple(item))
        if origins and (prefix := _only_prefix(item, prefixes)):
            fields = [(name, _as_text(item[key])) for name, key in origins]
            return named_route(line, parse_prefix(prefix), fields, local_as)
        for wrapper in ("validated_route", "route"):  # Routinator's answers
            if isinstance(item.get(wrapper), dict) and f"{wrapper}{_REPEATED}" not in "".join(item):
                return _route(line, item[wrapper], local_as)
    elif isinstance(item, str):
        item = item.replace("=>", " ").replace(",", " ").split()
    match item:
        case [str(first), str(second)]:
            prefix, origin = (second, first) if "/" in second else (first, second)
            return parse_prefix(prefix), parse_origin(origin)
    raise InputError(f"this is not a prefix and an AS number; {_ADVICE}")


def _only_prefix(item: dict[str, object], keys: list[str]) -> str:
    """The first text under these keys, if there is any."""
    first = ""
    for key in keys:
        if isinstance(text := item[key], str):
            if first and text != first and "/" in text:
                raise InputError("this has a second prefix; give one route in each object")
            first = first or text
    return first


def _as_text(value: object) -> str:
    """An array is an AS path, and an array within it is an AS_SET."""
    if isinstance(value, list):
        return " ".join(
            f"{{{_as_text(each)}}}" if isinstance(each, list) else _as_text(each) for each in value
        )
    return value if isinstance(value, str) else json.dumps(value)


@lru_cache(maxsize=64)
def _keys(keys: tuple[str, ...]) -> tuple[list[str], list[tuple[str, str]]]:
    """The keys of the prefix, and the name and key of each field that tells the origin."""
    names = [normalized(key.partition(_REPEATED)[0]) for key in keys]
    best = next((name for name in PREFIX_NAMES if name in names), None)
    prefixes = [n for n, name in enumerate(names) if best and is_same_field(name, best)]
    prefixes.sort(key=lambda n: names[n] != best)
    return [keys[n] for n in prefixes], [(names[n], keys[n]) for n in origin_fields(names)]
