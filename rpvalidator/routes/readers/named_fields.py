"""The origin of a row or JSON object whose fields have names. Those that tell it must agree."""

import re
from collections.abc import Sequence

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.readers.columns import (
    ORIGIN_NAMES,
    PATH_NAMES,
    AggregateRoute,
    Route,
    is_asn,
    parse_origin,
    route_with_path,
    trimmed,
    with_path,
)

_EXPLICIT_NAMES = ORIGIN_NAMES[: ORIGIN_NAMES.index("asn")]
_ORIGIN_CODES = ("0", "1", "2")  # of the ORIGIN attribute (RFC 4271 4.3)
_NUMBER = re.compile(r"(?<![0-9.])[0-9][0-9.]*")
_PATH_PART = re.compile(r"[0-9][0-9.]*|[(){}\[\]]")
# The ORIGIN attribute, or a count of prepends such as `(x3)`.
_PATH_END = re.compile(r"\s(?:[ie?]|igp|egp|incomplete|\(?x[0-9]+\)?)$", re.IGNORECASE)
_WRITTEN_PATH = re.compile(r"(?:as|[0-9.\s,;_>→|'\"(){}\[\]-])++", re.IGNORECASE)


def origin_fields(names: Sequence[str]) -> tuple[int, ...]:
    """The positions of the normalized names that tell the origin, the clearest first.

    Beside `origin as`, a plain `asn` is another AS. Beside `as path`, `path` is another path.
    """
    is_explicit = any(name in names for name in _EXPLICIT_NAMES)
    wanted = [*_EXPLICIT_NAMES, "origin"] if is_explicit else [*ORIGIN_NAMES]
    wanted += [name for name in PATH_NAMES if name in names][:1]
    return tuple(n for each in wanted for n, name in enumerate(names) if name == each)


def is_same_field(name: str, other: str) -> bool:
    """Such as `route` and `route6`, or `prefix` and `prefix 2`."""
    return name.rstrip("0123456789") == other.rstrip("0123456789")


def named_route(
    line: int, prefix: Prefix, fields: Sequence[tuple[str, str]], local_as: int | None
) -> Route | AggregateRoute:
    """`fields` has the name and text of each of the `origin_fields`."""
    name, text = fields[0]
    if len(fields) == 1 and name not in PATH_NAMES:
        if name == "origin" and trimmed(text) == "0":
            raise InputError("origin 0 may be BGP's ORIGIN code; name the AS's column asn")
        return prefix, parse_origin(text)
    paths = [field for field in fields if field[0] in PATH_NAMES]
    origins = [parse_origin(text) for name, text in fields if _states_origin(name, text)]
    is_mistyped = name not in PATH_NAMES and _NUMBER.search(text) and not is_asn(text)
    if is_mistyped or not (origins or paths):
        raise InputError(f"{trimmed(text)!r} is not an AS number")
    route = (prefix, origins[0]) if origins else _from_path(line, prefix, paths.pop(0)[1], local_as)
    if others := set(origins[1:]) - {route[1]}:
        raise InputError(f"both AS{route[1]} and AS{min(others)} are given as the origin")
    for name, path in paths:
        if not _may_end_in(name, path, route[1]):
            raise InputError(f"the AS path {trimmed(path)!r} contradicts the origin beside it")
    if (
        origins
        and paths
        and _WRITTEN_PATH.fullmatch(path := _PATH_END.sub("", paths[0][1].strip()))
    ):
        path = path.strip()[1:-1] if _is_bracketed(path) else path
        return with_path(prefix, origins[0], " ".join(_PATH_PART.findall(path)))
    return route


def _states_origin(name: str, text: str) -> bool:
    """Beside other fields, `origin` is often the ORIGIN attribute, as a word or as its code."""
    if name in PATH_NAMES or (name == "origin" and trimmed(text) in _ORIGIN_CODES):
        return False
    return is_asn(text)


def _from_path(
    line: int, prefix: Prefix, path: str, local_as: int | None
) -> Route | AggregateRoute:
    if re.fullmatch(r"[0-9.]+", trimmed(path)):  # a spreadsheet may have formatted it
        return with_path(prefix, parse_origin(path), trimmed(path))
    if _is_bracketed(path):
        raise InputError(f"{trimmed(path)!r} may be a list or a set; leave out the brackets")
    return route_with_path(line, prefix, path, local_as)


def _may_end_in(name: str, path: str, origin: object) -> bool:
    """A path that only confirms an origin may be written in any style, or be left empty."""
    path = _PATH_END.sub("", path.strip())
    numbers = _NUMBER.findall(path)
    # A mere `path` may be a file's or a circuit's.
    if not numbers or (name == "path" and not _WRITTEN_PATH.fullmatch(path)):
        return True
    if path.endswith((")", "]")) and not _is_bracketed(path):  # from inside a confederation
        return True
    is_set = re.search(r"\{[0-9., ]+\}$", path)
    return not is_set and is_asn(numbers[-1]) and parse_origin(numbers[-1]) == origin


def _is_bracketed(path: str) -> bool:
    """Programs write a list so, and routers an AS_CONFED_SET."""
    return path.strip().startswith("[") and path.strip().endswith("]")
