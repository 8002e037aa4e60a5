"""Checks each watched route against the result that is being published."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cache
from itertools import islice
from operator import attrgetter

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.claims import VrpClaim
from rpvalidator.explain.text import first_few
from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import printable
from rpvalidator.monitoring.watch.overlapping_vrps import NEW_FOR, OverlappingVrps
from rpvalidator.monitoring.watch.paths import Danger, Paths
from rpvalidator.routes.one_route import route_validity
from rpvalidator.routes.readers.columns import Route
from rpvalidator.store.publishing.record import save_watched
from rpvalidator.store.result import history, provenance, served_payloads
from rpvalidator.store.result.listings import slurm_share
from rpvalidator.store.result.payload_sources import VrpSource
from rpvalidator.store.result.published import Published
from rpvalidator.store.watched import WatchedRoute, watched_routes

_MOST_NEWCOMERS = 20  # examined for one route
_MOST_NAMED = 3  # VRPs in one finding, and CAs with new VRPs for one route
# A finding has its rule's words before the cause. These causes make no sense without some.
_OPENINGS = {
    Rule.WATCH_OTHER_ORIGIN: "a new VRP has another origin: ",
    Rule.WATCH_LAST_GOOD: "it is valid only through a last good copy or a broken point: ",
}
_BY_SLURM = Danger("this validator's SLURM files make it invalid for our own routers", None)


def check_routes(published: Published, routes: Collection[Route]) -> list[Finding]:
    """Call this within the publishing transaction. It also stores what the next check needs."""
    watch = _Watch(published, routes)
    checked = [watch.check(*route) for route in routes]
    records = (record for record, _ in checked)
    save_watched(published.connection, published.now, records, watch.paths.links.values())
    return [finding for _, findings in checked for finding in findings]


class _Watch:
    def __init__(self, published: Published, routes: Collection[Route]) -> None:
        self._published = published
        self._explainer = Explainer(published)
        self.paths = Paths(self._explainer)
        self._before = {each[:2]: each for each in watched_routes(published.connection)}
        self._vrps = OverlappingVrps(self._explainer, routes, self._before)
        self._has_slurm = any(slurm_share(published)[:2])
        self._of_providers = cache(self._lost_providers)

    def check(self, prefix: Prefix, asn: int) -> tuple[WatchedRoute, list[Finding]]:
        before, now = self._before.get((prefix, asn)), self._published.now
        matching = sorted(self._vrps.matching(prefix, asn), key=attrgetter("expires"))
        if matching:
            roa: str | None = self.paths.uri_of(matching[-1])
        else:
            roa = before.roa if before else self._vrps.lapsed_roa(prefix, asn)
        dangers = [*self._of_state(prefix, asn, matching, roa), *self._of_newcomers(prefix, asn)]
        dangers += self._of_providers(asn)
        is_invalid = any(rule is Rule.WATCH_INVALID for rule, _ in dangers)
        state = "invalid" if is_invalid else "valid" if matching else "not-found"
        causes = (_OPENINGS.get(rule, "") + self._with_contact(each) for rule, each in dangers)
        record = WatchedRoute(
            prefix,
            asn,
            state,
            since=before.since if before and before.state == state else now,
            checked_at=now,
            expires=matching[-1].expires if matching else None,
            cause="; ".join(causes) or None,
            roa=roa,
            is_listed=True,
        )
        return record, [self._finding(f"{prefix} AS{asn}", *each) for each in dangers]

    def _of_state(
        self, prefix: Prefix, asn: int, matching: list[VrpSource], roa: str | None
    ) -> Iterator[tuple[Rule, Danger]]:
        if not matching and (nearest := self._vrps.nearest(prefix, asn)):
            yield Rule.WATCH_INVALID, self._why_invalid(prefix, asn, nearest, roa)
            return
        if self._has_slurm and route_validity(self._published, prefix, asn).state == "invalid":
            yield Rule.WATCH_INVALID, _BY_SLURM
        if matching:
            yield from self._of_paths(matching)
        elif roa:
            yield Rule.WATCH_ROA_LOST, self._loss(prefix, asn, roa)

    def _of_paths(self, matching: list[VrpSource]) -> Iterator[tuple[Rule, Danger]]:
        """One sound ROA is enough, so a danger counts only if it reaches them all."""
        for rule, find in (
            (Rule.WATCH_LAST_GOOD, self.paths.failed_point),
            (Rule.WATCH_LAPSING, self.paths.late_link),
        ):
            found = list(map(find, matching))
            if all(found) and found[-1]:
                yield rule, found[-1]

    def _why_invalid(self, prefix: Prefix, asn: int, nearest: VrpSource, roa: str | None) -> Danger:
        fault = "allows only a shorter prefix" if nearest.asn == asn != 0 else "has another origin"
        cause = f"the VRP {VrpClaim.of(nearest)} {fault} ({self.paths.uri_of(nearest)})"
        if roa is None:
            return Danger(cause, self.paths.point_of(nearest).directory)
        loss = self._loss(prefix, asn, roa)
        return loss._replace(cause=f"{loss.cause}, and {cause}")

    def _loss(self, prefix: Prefix, asn: int, roa: str) -> Danger:
        """The history has the cause, unless it lacks the loss. Then the stored ROA may show it."""
        losses = (
            each
            for each in history.losses(self._published, asn=asn, prefix=prefix)
            if each.cause_uri
            and Prefix.parse(each.prefix or "").length <= prefix.length <= (each.max_length or 0)
        )
        if loss := max(losses, key=attrgetter("run_id"), default=None):
            return _at(loss.cause_uri or roa, f"its VRP was lost: {loss.cause}")
        for file in provenance.stored_at(self._published, roa)[:1]:
            if causes := self._explainer.of_file(self._explainer.index.path_to(file), ()).causes:
                return _at(causes[0].uri, f"its VRP was lost: {causes[0].message}")
        return Danger(f"its ROA {roa} is no longer in use", uri.split_file(roa)[0])

    def _of_newcomers(self, prefix: Prefix, asn: int) -> Iterator[tuple[Rule, Danger]]:
        """One danger for each CA."""
        by_point = defaultdict[int, list[VrpSource]](list)
        new = list(islice(self._vrps.newcomers(prefix, asn), _MOST_NEWCOMERS))
        for source in new:
            by_point[source.point_id].append(source)
        for first, *others in list(by_point.values())[:_MOST_NAMED]:
            named = [f"{VrpClaim.of(first)} ({self.paths.uri_of(first)})"]
            named += map(str, map(VrpClaim.of, others[: _MOST_NAMED - 1]))
            cause = first_few(named, 1 + len(others))
            if others[_MOST_NAMED - 1 :] and len(new) == _MOST_NEWCOMERS:
                cause += ", at least"
            yield Rule.WATCH_OTHER_ORIGIN, Danger(cause, self.paths.point_of(first).directory)

    def _lost_providers(self, asn: int) -> list[tuple[Rule, Danger]]:
        """Paths through a provider that the origin's ASPA no longer lists are invalid."""
        published = self._published
        listed = {each for aspa in served_payloads.aspas(published, asn) for each in aspa.providers}
        lost = [
            each
            for each in history.losses(published, asn=asn)
            if each.kind == "aspa" and each.uri and each.at > published.now - NEW_FOR
            if each.provider not in listed and (each.provider or not listed)  # AS0 is no provider
        ]
        if not lost:
            return []
        last = max(lost, key=attrgetter("at"))
        if listed:
            gone = _some_ases({each.provider or 0 for each in lost})
            cause = f"the ASPA of AS{asn} lists {_some_ases(listed)}, and no longer {gone}"
        else:
            cause = f"the ASPA of AS{asn} was lost: {last.cause}"
        return [(Rule.WATCH_PROVIDER_LOST, _at(last.cause_uri or last.uri or "", cause))]

    def _finding(self, route: str, rule: Rule, danger: Danger) -> Finding:
        reason = Reason(rule.code, f"{route}: {self._with_contact(danger)}")
        return Finding(reason, route, Action.PROCEEDED, danger.directory)

    def _with_contact(self, danger: Danger) -> str:
        whom = "whoever keeps those files"
        if danger.directory is not None:
            points = self._explainer.index.points_at(danger.directory)
            contacts = self._explainer.contacts(points[0]) if points else ()
            whom = str(contacts[0]) if contacts else f"the CA that publishes at {danger.directory}"
        return printable(f"{danger.cause}; tell {whom}")


def _at(place: str, cause: str) -> Danger:
    return Danger(f"{cause} ({place})", uri.split_file(place)[0])


def _some_ases(asns: Collection[int]) -> str:
    return first_few([f"AS{asn}" for asn in sorted(asns)[:_MOST_NAMED]], len(asns))
