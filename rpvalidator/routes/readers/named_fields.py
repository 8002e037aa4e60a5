"""The origin of a row or JSON object whose fields have names. Those that tell it must agree."""

import re
from collections.abc import Sequence

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    Announcement,
    is_asn,
    parse_origin,
    parse_prefix,
    route_with_path,
    trimmed,
)

# The headings, normalized. If a list has several for one thing, the earliest here wins.
PREFIX_NAMES = (
    *("prefix", "ipprefix", "routeprefix", "announcedprefix", "route", "route6", "network"),
    *("cidr", "nlri", "subnet", "net", "pfx"),
)
ORIGIN_NAMES = (
    *("originasn", "originas", "originatingas", "sourceas", "asn", "as", "asnumber", "asnum"),
    *("asid", "autnum", "autonomoussystem", "origin"),
)
PATH_NAMES = ("aspath", "path")

_EXPLICIT_NAMES = ORIGIN_NAMES[: ORIGIN_NAMES.index("asn")]
_ORIGIN_CODES = ("0", "1", "2")  # of the ORIGIN attribute (RFC 4271 4.3)
_DIGIT = re.compile("[0-9]")
_PATH_PART = re.compile(r"[0-9][0-9.]*|[(){}\[\]]")
# The ORIGIN attribute, or a count of prepends such as `(x3)`.
_PATH_END = re.compile(r"\s(?:[ie?]|igp|egp|incomplete|\(?x[0-9]+\)?)$", re.IGNORECASE)
_WRITTEN_PATH = re.compile(r"(?:as|[0-9.\s,;_>→|'\"(){}\[\]-])++", re.IGNORECASE)


def normalized(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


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
    line: int, prefix: str, fields: Sequence[tuple[str, str]], local_as: int | None
) -> Announcement:
    """`fields` has the name and text of each of the `origin_fields`."""
    network, (name, text) = parse_prefix(prefix), fields[0]
    if len(fields) == 1 and name not in PATH_NAMES:
        if name == "origin" and trimmed(text) == "0":
            raise InputError("origin 0 may be BGP's ORIGIN code; name the AS's column asn")
        return Announcement(line, network, parse_origin(text))
    paths = [field for field in fields if field[0] in PATH_NAMES]
    origins = [parse_origin(text) for name, text in fields if _states_origin(name, text)]
    is_mistyped = name not in PATH_NAMES and _DIGIT.search(text) and not is_asn(text)
    if is_mistyped or not (origins or paths):
        raise InputError(f"{trimmed(text)!r} is not an AS number")
    if others := set(origins[1:]) - set(origins[:1]):
        raise InputError(f"both AS{origins[0]} and AS{min(others)} are given as the origin")
    if origins:
        shown = [_confirming_path(name, text, origins[0]) for name, text in paths]
        return Announcement(line, network, origins[0], shown[0] if shown else None)
    route = route_with_path(line, prefix, _unambiguous(paths[0][1]), local_as)
    for name, text in paths[1:]:
        _confirming_path(name, text, route.origin)
    return route


def _states_origin(name: str, text: str) -> bool:
    """Beside other fields, `origin` is often the ORIGIN attribute, as a word or as its code."""
    if name in PATH_NAMES or (name == "origin" and trimmed(text) in _ORIGIN_CODES):
        return False
    return is_asn(text)


def _unambiguous(path: str) -> str:
    if _is_bracketed(path):
        raise InputError(f"{trimmed(path)!r} may be a list or a set; leave out the brackets")
    if re.fullmatch(r"[0-9.]+", trimmed(path)):
        parse_origin(path)  # which refuses what a spreadsheet may have formatted
    return path


def _confirming_path(name: str, text: str, origin: int | None) -> str | None:
    """Beside an origin, a path may have any style or be empty. Returns it as routers print it."""
    path = _PATH_END.sub("", text.strip())
    is_written = _WRITTEN_PATH.fullmatch(path)
    # A mere `path` may be a file's or a circuit's.
    if not _DIGIT.search(path) or (name == "path" and not is_written):
        return None
    parts = _PATH_PART.findall(path.strip()[1:-1] if _is_bracketed(path) else path)
    is_own = path.endswith((")", "]")) and not _is_bracketed(path)  # in a confederation
    if not (is_own or (is_asn(parts[-1]) and parse_origin(parts[-1]) == origin)):
        raise InputError(f"the AS path {trimmed(text)!r} contradicts the origin beside it")
    return " ".join(parts) if is_written else None


def _is_bracketed(path: str) -> bool:
    """Programs write a list so, and routers an AS_CONFED_SET."""
    return path.strip().startswith("[") and path.strip().endswith("]")
