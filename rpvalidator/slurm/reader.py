"""Reading and uniting SLURM files (RFC 8416 3 and 4, draft-ietf-sidrops-aspa-slurm)."""

import base64
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, pairwise
from typing import Any, NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.payloads import PayloadRow, ProviderRow, RouterKeyRow, VrpRow
from rpvalidator.model.resources import MAX_ASN, Prefix
from rpvalidator.model.text import decode_text
from rpvalidator.objects.keys import router_key_identifier
from rpvalidator.slurm.local_exceptions import LocalExceptions, Selector

_PLACEHOLDER = re.compile(r"<[^<>]*>")  # as in the example of RFC 8416 3.5
# How a message begins to name a resource of each kind.
_KINDS = {VrpRow: "", RouterKeyRow: "the router keys of AS", ProviderRow: "the providers of AS"}


class Slurm(NamedTuple):
    name: str
    exceptions: LocalExceptions
    unusable_keys: list[str]  # their places


@dataclass(frozen=True, slots=True)
class _Node:
    """A JSON value that knows where it is."""

    value: Any
    place: str

    def fault(self, what: str) -> InputError:
        return InputError(f"{self.place or 'the file'}: {what}")

    def has(self, name: str) -> bool:
        return isinstance(self.value, dict) and name in self.value

    def members(self, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, "_Node"]:
        if not isinstance(self.value, dict):
            raise self.fault("it must be an object")
        allowed = [*required, *optional]
        for name in self.value:
            if name not in allowed:
                nearest = get_close_matches(name, allowed, 1) or allowed
                raise self.fault(
                    f"{name!r} is not allowed here; did you mean {' or '.join(nearest)}?"
                )
        if missing := [name for name in required if name not in self.value]:
            raise self.fault(f"{missing[0]!r} is missing")
        nodes = {
            name: _Node(each, f"{self.place}.{name}".lstrip("."))
            for name, each in self.value.items()
        }
        if "comment" in nodes:
            nodes.pop("comment").text()
        return nodes

    def items(self) -> Iterator["_Node"]:
        if not isinstance(self.value, list):
            raise self.fault("it must be an array")
        return (_Node(each, f"{self.place}[{index}]") for index, each in enumerate(self.value))

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.fault("it must be a string")
        return self.value

    def number(self, lowest: int = 0, highest: int = MAX_ASN) -> int:
        if type(self.value) is not int or not lowest <= self.value <= highest:
            found = json.dumps(self.value)[:40]
            raise self.fault(f"it must be a number from {lowest} to {highest}, not {found}")
        return self.value

    def prefix(self) -> Prefix:
        text = self.text()
        try:
            return Prefix.parse(text if "/" in text else f"{text}/")
        except InputError as error:
            raise self.fault(str(error) if "/" in text else f"{text!r} has no length") from None

    def octets(self) -> bytes:
        """Either alphabet, since the examples of the RFC and of the draft differ."""
        text = self.text().rstrip("=").replace("-", "+").replace("_", "/")
        try:
            return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        except ValueError:
            raise self.fault("it is not base64") from None


def decode_slurm(name: str, data: bytes) -> Slurm:
    root = _Node(_parse(data), "")
    top = root.members(["slurmVersion", "validationOutputFilters", "locallyAddedAssertions"])
    version = top["slurmVersion"].number(1, 2)
    lists = _lists(top["validationOutputFilters"], "Filters", version)
    lists |= _lists(top["locallyAddedAssertions"], "Assertions", version)

    filters = [
        *(_filter(each, VrpRow, "prefix", "asn") for each in lists["prefixFilters"]),
        *(_filter(each, RouterKeyRow, "asn", "SKI") for each in lists["bgpsecFilters"]),
        *map(_aspa_filter, lists.get("aspaFilters", ())),
    ]
    keys = {each.place: _router_key(each) for each in lists["bgpsecAssertions"]}
    assertions: list[PayloadRow] = [
        *map(_vrp, lists["prefixAssertions"]),
        *filter(None, keys.values()),
        *chain.from_iterable(map(_providers, lists.get("aspaAssertions", ()))),
    ]
    unusable = [place for place, key in keys.items() if key is None]
    return Slurm(name, LocalExceptions(filters, assertions), unusable)


def _lists(part: _Node, suffix: str, version: int) -> dict[str, Iterator[_Node]]:
    names, of_aspas = [f"prefix{suffix}", f"bgpsec{suffix}"], f"aspa{suffix}"
    if version == 1 and part.has(of_aspas):
        raise part.fault(f"{of_aspas!r} is not allowed in version 1; set slurmVersion to 2")
    members = part.members(names if version == 1 else [*names, of_aspas])
    return {name: each.items() for name, each in members.items()}


def _parse(data: bytes) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        names = [name for name, _ in pairs]
        if len(set(names)) < len(names):
            raise InputError(f"{max(names, key=names.count)!r} appears twice in one object")
        return dict(pairs)

    if not (text := decode_text(data)).strip():
        raise InputError("it is empty; a SLURM file with no exceptions still has its four lists")
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _filter(entry: _Node, row_type: type[PayloadRow], one: str, other: str) -> Selector:
    members = entry.members([], [one, other, "comment"])
    if not members:
        raise entry.fault(f"a filter needs {one!r}, {other!r} or both")
    asn, prefix, ski = map(members.get, ("asn", "prefix", "SKI"))
    if ski and re.fullmatch(r"[0-9a-fA-F]{40}", ski.text()):  # it would quietly match nothing
        raise ski.fault("it is hexadecimal; write it in base64")
    number, covering = asn.number() if asn else None, prefix.prefix() if prefix else None
    return Selector(row_type, number, covering, ski.octets() if ski else None)


def _aspa_filter(entry: _Node) -> Selector:
    # An earlier draft had the first spelling.
    name = "customerAsid" if entry.has("customerAsid") else "customerAsn"
    return Selector(ProviderRow, entry.members([name], ["comment"])[name].number())


def _vrp(entry: _Node) -> VrpRow:
    members = entry.members(["prefix", "asn"], ["maxPrefixLength", "comment"])
    prefix, most = members["prefix"].prefix(), members.get("maxPrefixLength")
    max_length = most.number(prefix.length, prefix.width) if most else prefix.length
    return VrpRow(prefix.pack(), str(prefix), max_length, members["asn"].number())


def _router_key(entry: _Node) -> RouterKeyRow | None:
    """Example files hold dummy keys. Those load, but must never be sent to a router."""
    members = entry.members(["asn", "SKI", "routerPublicKey"], ["comment"])
    asn = members["asn"].number()
    if _PLACEHOLDER.fullmatch(members["SKI"].text()):
        return None
    ski, key_info = members["SKI"].octets(), members["routerPublicKey"].octets()
    if len(ski) != 20:
        raise members["SKI"].fault(f"it must be 20 octets in base64, not {len(ski)}")
    try:
        router_key_identifier(key_info)
    except Rejection:
        return None
    return RouterKeyRow(asn, ski, key_info)


def _providers(entry: _Node) -> list[ProviderRow]:
    members = entry.members(["customerAsn", "providerAsns"], ["comment"])
    customer, listed = members["customerAsn"].number(1), members["providerAsns"]
    providers = [each.number() for each in listed.items()]
    if not providers:
        raise listed.fault("it is empty; write [0] for an AS that has no providers")
    if customer in providers or any(lower >= higher for lower, higher in pairwise(providers)):
        raise listed.fault("it must be in ascending order, without repeats or the customer")
    return [ProviderRow(customer, each) for each in providers]


def unite(files: Sequence[Slurm]) -> LocalExceptions:
    """RFC 8416 4.2: the union of the files, provided that no resource is in two files."""
    outer = None  # in this order, a prefix comes just before all that it covers
    for claim in sorted(each for file in files for each in _claims(file)):
        if outer is None or not outer.covers(claim):
            outer = claim
        elif outer.file != claim.file:
            both = " and ".join(sorted(map(str, (outer, claim))))
            raise InputError(f"SLURM files overlap: {both}; keep each resource in one file")
    return LocalExceptions(
        [each for file in files for each in file.exceptions.filters],
        [each for file in files for each in file.exceptions.assertions],
    )


class _Claim(NamedTuple):
    """A resource that a file filters or asserts."""

    kind: str
    resource: Prefix | int
    file: str

    def covers(self, other: "_Claim") -> bool:
        if isinstance(self.resource, Prefix) and isinstance(other.resource, Prefix):
            return self.resource.covers(other.resource)
        return (self.kind, self.resource) == (other.kind, other.resource)

    def __str__(self) -> str:
        return f"{self.file} has {self.kind}{self.resource}"


def _claims(file: Slurm) -> Iterator[_Claim]:
    for row_type, asn, prefix, _ in file.exceptions.filters:
        if (resource := prefix if row_type is VrpRow else asn) is not None:
            yield _Claim(_KINDS[row_type], resource, file.name)
    for row in file.exceptions.assertions:
        resource = Prefix.unpack(row.packed) if isinstance(row, VrpRow) else row[0]
        yield _Claim(_KINDS[type(row)], resource, file.name)
