"""`what-if`: the routes whose state a proposed ROA, ASPA or SLURM file would change."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import ProviderRow, Vrp, VrpRow
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.text import counted
from rpvalidator.model.times import NEVER
from rpvalidator.routes import aspa
from rpvalidator.routes.many_routes import NO_PATHS, RouteList, Row
from rpvalidator.routes.origin import State
from rpvalidator.routes.readers.columns import BadRow, own_route_advice, parse_prefix
from rpvalidator.routes.vrp_index import VrpIndex
from rpvalidator.slurm.local_exceptions import ASSERTED_BY, Bounds, LocalExceptions
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import EVERYTHING, Selection

COLUMNS = ("before", "after", "check", "as_path", "remedy")

_Change = tuple[str, str, str | None]
"""The state before and after, and the remedy if the route would become invalid."""

_MOST_QUERIES = 1000  # for the VRPs near a change; beyond that, all the VRPs are read


def parse_roa(text: str) -> VrpRow:
    """One prefix of a ROA."""
    match = re.fullmatch(r"([^\s/]+/[0-9]+)(?:-([0-9]{1,3}))?(?:[\s,]|=>)+(.+)", text.strip())
    if not match:
        raise InputError(f"{text!r} is not a ROA; write it like '192.0.2.0/24-28 AS64496'")
    prefix = parse_prefix(match[1])
    max_length = int(match[2] or prefix.length)
    if not prefix.length <= max_length <= prefix.width:
        raise InputError(f"the maxLength of {prefix} is from {prefix.length} to {prefix.width}")
    return VrpRow(prefix.pack(), str(prefix), max_length, parse_asn(match[3]))


def _format_roa(roa: Vrp | VrpRow) -> str:
    longer = "" if roa.prefix.endswith(f"/{roa.max_length}") else f"-{roa.max_length}"
    return f"{roa.prefix}{longer} AS{roa.asn}"


def parse_aspa(text: str) -> tuple[int, frozenset[int]]:
    """The customer and its providers."""
    asns = list(map(parse_asn, re.findall(r"(?i)(?:as )?[^\s,=>]+", text)))
    if len(asns) < 2 or asns[0] in (0, *asns[1:]):
        raise InputError(
            f"{text!r} is not a customer and its providers; write it like 'AS64496 AS64510', "
            "with AS0 for no provider"
        )
    return asns[0], frozenset(asns[1:]) - {0}


class OriginChanges:
    """Most routes are under no VRP that comes or goes, and cost two looks in small indexes."""

    def __init__(
        self,
        published: Published,
        added: Iterable[VrpRow],
        removed: Iterable[VrpRow],
        exceptions: LocalExceptions,
    ) -> None:
        going = {_signed(published, roa)[:3] for roa in removed}
        for bounds in exceptions.filters_of(VrpRow):
            going.update(vrp[:3] for vrp in _within(published, bounds))
        going -= {vrp[:3] for vrp in served_payloads.vrps(published, ta=ASSERTED_BY)}
        rows = sorted(exceptions.applied_to(VrpRow, added))
        coming = [Vrp(row.asn, row.prefix, row.max_length, "", NEVER) for row in rows]

        near = _near(published, {prefix for _, prefix, _ in going} | {row.prefix for row in rows})
        self._staying = VrpIndex(vrp for vrp in near if vrp[:3] not in going)
        self._going = VrpIndex(vrp for vrp in near if vrp[:3] in going)
        self._coming = VrpIndex(coming)

    def change(self, prefix: Prefix, origin: int | None) -> _Change | None:
        going = self._going.state_of(prefix, origin)[0]
        coming = self._coming.state_of(prefix, origin)[0]
        if going == coming:
            return None
        staying = self._staying.state_of(prefix, origin)[0]
        before, after = _together(staying, going), _together(staying, coming)
        remedy = f"add the ROA {prefix} AS{origin}" if after == "invalid" and origin else None
        return None if before == after else (before, after, remedy)


def _together(one: State, other: State) -> State:
    """RFC 6811 2: any matching VRP makes a route valid, and else any covering VRP invalid."""
    return one if one == "valid" or other == "not-found" else other


def _signed(published: Published, roa: VrpRow) -> Vrp:
    """A mistyped withdrawal would seem harmless, so it is refused."""
    vrps = served_payloads.vrps(published, roa.asn, parse_prefix(roa.prefix))
    signed = {_format_roa(each): each for each in vrps if each.ta != ASSERTED_BY}
    if (wanted := _format_roa(roa)) not in signed:
        nearest = f"; did you mean '{list(signed)[-1]}'?" if signed else ""
        raise InputError(f"no ROA gives the VRP {wanted}, so it cannot be removed{nearest}")
    return signed[wanted]


def _within(published: Published, bounds: Bounds) -> Iterator[Vrp]:
    clause = " AND ".join(f"{name} BETWEEN ? AND ?" for name, _, _ in bounds)
    values = (value for _, *ends in bounds for value in ends)
    return served_payloads.selected_vrps(published, EVERYTHING, clause, *values)


def _near(published: Published, prefixes: set[str]) -> list[Vrp]:
    """At least the VRPs that cover the prefixes or lie within them."""
    selection = EVERYTHING
    if len(prefixes) <= _MOST_QUERIES:
        selection = Selection(prefixes=tuple(map(parse_prefix, prefixes)), more_specifics=True)
    return list(served_payloads.selected_vrps(published, selection)) if prefixes else []


class PathChanges:
    """Every neighbour has the `role`. The exceptions apply after the ASPAs are `replaced`."""

    def __init__(
        self,
        published: Published,
        replaced: aspa.Providers,
        exceptions: LocalExceptions,
        role: aspa.Role,
    ) -> None:
        self._role = role
        self._before = aspa.providers_by_customer(served_payloads.aspas(published))
        stated = (self._before | replaced).items()
        rows = (ProviderRow(asn, each) for asn, providers in stated for each in providers or [0])
        applied = sorted(exceptions.applied_to(ProviderRow, rows))
        aspas = served_payloads.united_aspas(applied, published.run.most_providers)
        self._after = after = aspa.providers_by_customer(aspas)
        self._customers = {str(asn) for asn, _ in self._before.items() ^ after.items()}
        self.change = lru_cache(maxsize=100_000)(self._change)

    def _change(self, text: str, neighbor: int | None) -> _Change | None:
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


class Rehearsal:
    """Lists and counts the routes that would change."""

    def __init__(self, origins: OriginChanges, paths: PathChanges | None) -> None:
        self._origins, self._paths = origins, paths
        self.routes = self.changed = self.broken = 0

    def changes(self, routes: RouteList) -> Iterator[Row]:
        for route in routes:
            line, prefix, origin, path, _ = route
            if route.lacks_local_as:
                routes.leave_out(BadRow(line, own_route_advice(prefix)))
                continue
            self.routes += 1
            of_origin = self._origins.change(prefix, origin)
            of_path = self._paths and routes.check_path(route, self._paths.change)
            if of_origin or of_path:
                self.changed += 1
                is_broken = False
                for check, change in ("origin", of_origin), ("aspa", of_path):
                    if change:
                        before, after, remedy = change
                        is_broken |= after == "invalid"
                        yield prefix, origin, (before, after, check, path, remedy)
                self.broken += is_broken

    def summary(self, routes: RouteList) -> str:
        losses = routes.losses()
        if self._paths and not routes.paths:
            raise InputError(NO_PATHS)
        of_paths = f", {routes.paths:,} with a path" if self._paths else ""
        totals = f"{self.changed:,} would change, {self.broken:,} would become invalid"
        return "; ".join([f"{counted(self.routes, 'route')}{of_paths}: {totals}", *losses])
