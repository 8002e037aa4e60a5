"""`what-if`: the routes whose state a proposed ROA, ASPA or SLURM file would change."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import ProviderRow, Vrp, VrpRow
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import NEVER
from rpvalidator.routes import aspa
from rpvalidator.routes.origin import State
from rpvalidator.routes.readers.columns import Announcement, parse_prefix
from rpvalidator.routes.vrp_index import VrpIndex
from rpvalidator.slurm.local_exceptions import ASSERTED_BY, LocalExceptions
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

_MOST_QUERIES = 1000  # for the VRPs near a change; beyond that, all the VRPs are read


class Roa(NamedTuple):
    """One prefix of a ROA. These sort as the store's VRPs do."""

    prefix: Prefix
    max_length: int
    asn: int

    @classmethod
    def parse(cls, text: str) -> "Roa":
        match = re.fullmatch(r"([^\s/]+/[0-9]+)(?:-([0-9]{1,3}))?(?:[\s,]|=>)+(.+)", text.strip())
        if not match:
            raise InputError(f"{text!r} is not a ROA; write it like '192.0.2.0/24-28 AS64496'")
        prefix = parse_prefix(match[1])
        max_length = int(match[2] or prefix.length)
        if not prefix.length <= max_length <= prefix.width:
            raise InputError(f"the maxLength of {prefix} is from {prefix.length} to {prefix.width}")
        return cls(prefix, max_length, parse_asn(match[3]))

    @classmethod
    def of(cls, vrp: Vrp | VrpRow) -> "Roa":
        return cls(parse_prefix(vrp.prefix), vrp.max_length, vrp.asn)

    @property
    def key(self) -> tuple[int, str, int]:
        """The first fields of its `Vrp`."""
        return self.asn, str(self.prefix), self.max_length

    def __str__(self) -> str:
        longer = f"-{self.max_length}" if self.max_length > self.prefix.length else ""
        return f"{self.prefix}{longer} AS{self.asn}"


def parse_aspa(text: str) -> tuple[int, frozenset[int]]:
    """The customer and its providers."""
    asns = list(map(parse_asn, re.findall(r"(?i)(?:as )?[^\s,=>]+", text)))
    if len(asns) < 2 or asns[0] in (0, *asns[1:]):
        raise InputError(
            f"{text!r} is not a customer and its providers; write it like 'AS64496 AS64510', "
            "with AS0 for no provider"
        )
    return asns[0], frozenset(asns[1:]) - {0}


class Proposal(NamedTuple):
    added: Sequence[Roa]
    removed: Sequence[Roa]
    aspas: aspa.Providers
    exceptions: LocalExceptions  # these apply last


class StateChange(NamedTuple):
    prefix: str
    asn: int | None
    before: str
    after: str
    check: str  # "origin" or "aspa"
    as_path: str | None
    remedy: str | None  # if the route would become invalid


class Rehearsal:
    """If `role` is given, every neighbour has that role, and AS paths are verified too."""

    def __init__(self, published: Published, proposal: Proposal, role: aspa.Role | None) -> None:
        self._origins = _Origins(published, proposal)
        self._paths = _Paths(published, proposal, role) if role else None
        self.routes = self.paths = self.bad_paths = self.changed = self.broken = 0

    def changes(self, routes: Iterable[Announcement]) -> Iterator[StateChange]:
        for prefix, origin, path, neighbor in routes:
            self.routes += 1
            found = []
            if states := self._origins.change(prefix, origin):
                text, is_mendable = str(prefix), states[1] == "invalid" and origin
                remedy = f"add the ROA {text} AS{origin}" if is_mendable else None
                found.append(StateChange(text, origin, *states, "origin", path, remedy))
            if self._paths and path:
                self.paths += 1
                try:
                    if change := self._paths.change(path, neighbor):
                        before, after, remedy = change
                        found.append(
                            StateChange(str(prefix), origin, before, after, "aspa", path, remedy)
                        )
                except InputError:  # such as a long path that BIRD has cut short
                    self.bad_paths += 1
            if found:
                self.changed += 1
                self.broken += "invalid" in (found[0].after, found[-1].after)
                yield from found


class _Origins:
    """Most routes are under no VRP that comes or goes, and cost one look in a small index."""

    def __init__(self, published: Published, proposal: Proposal) -> None:
        filters = [each for each in proposal.exceptions.filters if each.row_type is VrpRow]
        going = {each.key for each in proposal.removed}
        places = {each.prefix for each in proposal.removed}
        for roa in proposal.removed:
            _check_signed(published, roa)
        for _, asn, prefix, _ in filters:  # RFC 8416 3.3.1
            shortest = prefix.length if prefix else 0
            for vrp in served_payloads.vrps(published, asn, prefix, more_specifics=True):
                if vrp.ta != ASSERTED_BY and int(vrp.prefix.partition("/")[2]) >= shortest:
                    going.add(vrp[:3])
                    places.add(prefix or parse_prefix(vrp.prefix))
        coming = [
            roa
            for roa in proposal.added
            if not any(
                asn in (None, roa.asn) and (prefix is None or prefix.covers(roa.prefix))
                for _, asn, prefix, _ in filters
            )
        ]
        coming += (Roa.of(row) for row in proposal.exceptions.assertions if type(row) is VrpRow)

        near = _near(published, places | {each.prefix for each in coming})
        self._staying = VrpIndex(vrp for vrp in near if vrp[:3] not in going)
        self._going = VrpIndex(vrp for vrp in near if vrp[:3] in going)
        self._coming = VrpIndex(Vrp(*each.key, "", NEVER) for each in sorted(coming))

    def change(self, prefix: Prefix, origin: int | None) -> tuple[State, State] | None:
        """RFC 6811 2: any matching VRP makes a route valid, and else any covering VRP invalid."""
        before = self._going.state_of(prefix, origin)[0]
        after = self._coming.state_of(prefix, origin)[0]
        if before == after:
            return None
        staying = self._staying.state_of(prefix, origin)[0]
        if staying == "invalid" and "valid" in (before, after):
            return ("valid", "invalid") if before == "valid" else ("invalid", "valid")
        return (before, after) if staying == "not-found" else None


def _check_signed(published: Published, roa: Roa) -> None:
    """A mistyped withdrawal would seem harmless."""
    vrps = served_payloads.vrps(published, roa.asn, roa.prefix)
    signed = [Roa.of(each) for each in vrps if each.ta != ASSERTED_BY]
    if roa not in signed:
        nearest = f"; did you mean '{signed[-1]}'?" if signed else ""
        raise InputError(f"no ROA gives the VRP {roa}, so it cannot be removed{nearest}")


def _near(published: Published, prefixes: set[Prefix]) -> list[Vrp]:
    """At least the VRPs that cover the prefixes or lie within them, in the store's order."""
    if len(prefixes) > _MOST_QUERIES:
        return list(served_payloads.vrps(published))
    outermost: list[Prefix] = []
    for prefix in sorted(prefixes):
        if not (outermost and outermost[-1].covers(prefix)):
            outermost.append(prefix)
    found = (served_payloads.vrps(published, None, each, more_specifics=True) for each in outermost)
    return list(dict.fromkeys(chain.from_iterable(found)))


class _Paths:
    def __init__(self, published: Published, proposal: Proposal, role: aspa.Role) -> None:
        self._role = role
        self._before = aspa.providers_by_customer(served_payloads.aspas(published))
        self._after = after = self._before | proposal.aspas
        for selector in proposal.exceptions.filters:
            if selector.row_type is ProviderRow:
                for customer in list(after) if selector.asn is None else [selector.asn]:
                    after.pop(customer, None)
        for row in proposal.exceptions.assertions:
            if type(row) is ProviderRow:
                after[row.customer] = after.get(row.customer, frozenset()) | {row.provider} - {0}
        self._customers = {str(asn) for asn, _ in self._before.items() ^ after.items()}
        self.change = lru_cache(maxsize=100_000)(self._change)

    def _change(self, text: str, neighbor: int | None) -> tuple[str, str, str | None] | None:
        is_plain = text.replace(" ", "").isdecimal()
        if is_plain and self._customers.isdisjoint(text.split()):
            return None
        path = aspa.parse_path(text)
        before = aspa.verify_path(path, self._role, self._before, neighbor)
        after = aspa.verify_path(path, self._role, self._after, neighbor)
        if before.state == after.state:
            return None
        remedy = None
        if after.state == "invalid":
            hop = next(each for each in after.hops if str(each.customer) in self._customers)
            remedy = f"list AS{hop.provider} in the ASPA of AS{hop.customer}"
        return before.state, after.state, remedy
