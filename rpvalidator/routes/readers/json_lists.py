"""Reads routes from JSON: lists, and FRR's tables for one or several VRFs and address families."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    Announcement,
    BadRow,
    Entry,
    or_bad_row,
    parse_origin,
    parse_prefix,
    route_with_path,
)
from rpvalidator.routes.readers.lines import COLUMNS_TO_STUDY
from rpvalidator.routes.readers.named_fields import (
    PREFIX_NAMES,
    is_same_field,
    named_route,
    normalized,
    origin_fields,
)

_LIST = re.compile(r'\s*(\{[^\[]*?"(routes|validated_routes|roas)"\s*:\s*)?\[\s*', re.IGNORECASE)
_AFTER_ITEM = re.compile(r"\s*,?\s*")
_REPEATED = "\0"
_ADVICE = 'write each route like {"prefix": "192.0.2.0/24", "asn": 64496}'

_TABLES = ("routes", "advertisedRoutes", "receivedRoutes")
_FRR = re.compile(rf'\{{[^\[]*?"({"|".join(_TABLES)})"\s*:\s*\{{')
_OTHER_FAMILY = re.compile(r"(ipv[46]|l2[vV]pn)(?!Unicast)[A-Z]\w+")
_LONGEST_ROUTE = 1 << 16  # characters to search for the line of the next one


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


def read_json(text: str, local_as: int | None = None) -> Iterator[Entry]:
    start = len(text) - len(text.lstrip())
    is_frr = _FRR.match(text, start, start + COLUMNS_TO_STUDY)
    try:
        yield from _read_frr(text, local_as) if is_frr else _read_list(text, start, local_as)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: this is not JSON ({error.msg.lower()})"
        ) from None
    except RecursionError:
        raise InputError(f"the JSON is nested too deeply; {_ADVICE}") from None


def _read_list(text: str, start: int, local_as: int | None) -> Iterator[Entry]:
    """An array, Routinator's `{"routes": [...]}`, or an object on each line.

    Each route is decoded separately, for its line number and to save memory.
    """
    opening = _LIST.match(text)
    position, line, counted_to = opening.end() if opening else start, 1, 0
    while not text.startswith("]", position) if opening else position < len(text):
        line, counted_to = line + text.count("\n", counted_to, position), position
        item, end = _DECODER.raw_decode(text, position)
        yield or_bad_row(_route, line, item, local_as)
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
    return isinstance(value, list) and any(
        isinstance(or_bad_row(_route, 0, item, 0), Announcement) or _lists_route(item)
        for item in value
    )


def _route(line: int, item: object, local_as: int | None) -> Announcement:
    if isinstance(item, dict):
        prefixes, origins = _keys(tuple(item))
        if origins and (prefix := _only_prefix(item, prefixes)):
            fields = [(name, _as_text(item[key])) for name, key in origins]
            return named_route(line, prefix, fields, local_as)
        for wrapper in ("validated_route", "route"):  # Routinator's answers
            if isinstance(item.get(wrapper), dict) and f"{wrapper}{_REPEATED}" not in "".join(item):
                return _route(line, item[wrapper], local_as)
    elif isinstance(item, str):
        item = item.replace("=>", " ").replace(",", " ").split()
    match item:
        case [str(first), str(second)]:
            prefix, origin = (second, first) if "/" in second else (first, second)
            return Announcement(line, parse_prefix(prefix), parse_origin(origin))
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


def _read_frr(text: str, local_as: int | None) -> Iterator[Entry]:
    """`local_as` overrides the table's `localAS`."""
    document = json.loads(text, object_hook=_only_path, parse_int=str, parse_float=str)
    line, position = 1, 0
    slash = r"\/" if r"\/" in text else "/"  # some releases escape it
    for routes, named_as in list(_tables(document)):  # so that a wrong table is refused at once
        router_as = parse_origin(named_as) if local_as is None and named_as else local_as
        for network, paths in routes.items():
            key = f'"{network}"'.replace("/", slash)
            if (found := text.find(key, position, position + _LONGEST_ROUTE)) > 0:
                line, position = line + text.count("\n", position, found), found
            for path in paths if isinstance(paths, list) else [paths]:
                if isinstance(path, tuple):
                    yield or_bad_row(route_with_path, line, network, path[0], router_as)
                else:
                    yield BadRow(line, 'this route has no "path"; use `show ip bgp json`')


def _only_path(fields: dict[str, Any]) -> object:
    """Drops a route's other fields at once, since a full table has gigabytes of them."""
    path = fields.get("path")
    return (path,) if isinstance(path, str) else fields


def _tables(document: object) -> Iterator[tuple[dict[str, Any], str]]:
    """The routes of each table, and its `localAS`."""
    if isinstance(document, dict):
        for key, value in document.items():
            if key in _TABLES and isinstance(value, dict):
                yield value, str(document.get("localAS", ""))
            elif not _OTHER_FAMILY.fullmatch(key):
                yield from _tables(value)
            elif any(routes for routes, _ in _tables(value)):
                raise InputError(f"{key} is not a unicast table; use `show bgp ipv4 unicast json`")
