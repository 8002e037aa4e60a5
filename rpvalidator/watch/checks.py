"""Checks each watched route against the result that is being published."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from operator import attrgetter

from rpvalidator.explain.claims import Scope, VrpClaim
from rpvalidator.explain.explainer import Explainer
from rpvalidator.explain.text import first_few
from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import printable
from rpvalidator.model.times import DAY
from rpvalidator.store.result import history, provenance
from rpvalidator.store.result.provenance import PublishedPoint, VrpSource
from rpvalidator.store.result.published import Published
from rpvalidator.store.watched import Sighting, WatchedRoute, save_watched, watched_routes
from rpvalidator.watch.paths import Danger, Paths

Route = tuple[Prefix, int]

_NEW_FOR = 7 * DAY  # a VRP of another origin is reported for this long, and remembered once gone
_MOST_NAMED = 3  # VRPs in one finding, and CAs with new VRPs for one route


def check_routes(published: Published, routes: Collection[Route]) -> list[Finding]:
    """Call this within the publishing transaction. It also stores what the next check needs."""
    watch = _Watch(published, routes)
    checked = [watch.check(*route) for route in routes]
    records = (record for record, _ in checked)
    save_watched(published.connection, published.now, records, watch.paths.links.values())
    return [finding for _, findings in checked for finding in findings]


class _Watch:
    def __init__(self, published: Published, routes: Collection[Route]) -> None:
        self._published, self._now = published, published.now
        self._explainer = Explainer(published, Scope())
        self.paths = Paths(self._explainer)
        self._before = {each[:2]: each for each in watched_routes(published.connection)}
        self._covering = {
            prefix: self._unexpired(provenance.sources_covering(published, prefix))
            for prefix, _ in routes
        }
        # A VRP that makes any listed route valid is wanted, such as a customer's or a second AS's.
        self._wanted = {VrpClaim.of(each) for route in routes for each in self._matching(*route)}

    def check(self, prefix: Prefix, asn: int) -> tuple[WatchedRoute, list[Finding]]:
        before, matching = self._before.get((prefix, asn)), self._matching(prefix, asn)
        state = "valid" if matching else "invalid" if self._covering[prefix] else "not-found"
        was_valid = bool(matching or (before and before.was_valid))

        dangers: list[tuple[Rule, Danger]] = []
        if matching:
            dangers += self._of_valid_route(matching)
        elif state == "invalid":
            dangers.append((Rule.WATCH_INVALID, self._why_invalid(prefix, asn)))
        elif was_valid:
            gone = Danger("no VRP covers it any more", None)
            dangers.append((Rule.WATCH_ROA_LOST, self._loss(prefix, asn) or gone))
        others = self._of_other_origins(prefix, asn)
        sightings = self._sightings(others, before)
        dangers += self._of_newcomers(others, sightings)

        findings = [self._finding(f"{prefix} AS{asn}", *each) for each in dangers]
        record = WatchedRoute(
            prefix,
            asn,
            state,
            since=before.since if before and before.state == state else self._now,
            checked_at=self._now,
            expires=max((each.expires for each in matching), default=None),
            cause="; ".join(self._with_contact(each) for _, each in dangers) or None,
            was_valid=was_valid,
            is_listed=True,
            other_origins=sightings,
        )
        return record, findings

    def _unexpired(self, sources: Iterator[VrpSource]) -> list[VrpSource]:
        return [each for each in sources if each.expires >= self._now]

    def _matching(self, prefix: Prefix, asn: int) -> list[VrpSource]:
        """RFC 6811 2."""
        covering = self._covering[prefix] if asn else []
        return [each for each in covering if each.asn == asn and prefix.length <= each.max_length]

    def _of_valid_route(self, matching: list[VrpSource]) -> Iterator[tuple[Rule, Danger]]:
        """One sound ROA is enough, so a danger counts only if it reaches them all."""
        for rule, find in (
            (Rule.WATCH_LAST_GOOD, self.paths.last_good_copy),
            (Rule.WATCH_LAPSING, self.paths.late_link),
        ):
            found = [find(each) for each in sorted(matching, key=attrgetter("expires"))]
            if all(found) and found[-1]:
                yield rule, found[-1]

    def _why_invalid(self, prefix: Prefix, asn: int) -> Danger:
        """The nearest miss is named: a VRP of the same AS, or else the most specific VRP."""
        nearest = max(self._covering[prefix], key=lambda each: (each.asn == asn, each.packed[-1]))
        fault = "allows only a shorter prefix" if nearest.asn == asn != 0 else "has another origin"
        cause = f"the VRP {VrpClaim.of(nearest)} {fault} ({self.paths.uri_of(nearest)})"
        if loss := self._loss(prefix, asn):
            return loss._replace(cause=f"{loss.cause}, and {cause}")
        return Danger(cause, self.paths.point_of(nearest))

    def _loss(self, prefix: Prefix, asn: int) -> Danger | None:
        """From the history: the last loss of a VRP that made the route valid."""
        losses = [
            each
            for each in history.losses(self._published, asn=asn, prefix=prefix)
            if Prefix.parse(each.prefix or "").length <= prefix.length <= (each.max_length or 0)
        ]
        if not losses:
            return None
        loss = max(losses, key=attrgetter("run_id"))
        if loss.cause_uri is None:
            return Danger(f"its VRP was lost: {loss.cause}", None)
        directories = (uri.split_file(each)[0] for each in (loss.cause_uri, loss.uri or ""))
        points = (point for each in directories for point in self._explainer.index.points_at(each))
        return Danger(f"its VRP was lost: {loss.cause} ({loss.cause_uri})", next(points, None))

    def _of_other_origins(self, prefix: Prefix, asn: int) -> dict[str, VrpSource]:
        within = self._unexpired(provenance.sources_within(self._published, prefix))
        others = (each for each in (*self._covering[prefix], *within) if each.asn != asn)
        return {str(VrpClaim.of(each)): each for each in others}

    def _sightings(
        self, others: Collection[str], before: WatchedRoute | None
    ) -> dict[str, Sighting]:
        """What was there when the route was first watched is not new."""
        now, known = self._now, before.other_origins if before else {}
        first = now if before else 0
        lately = {vrp: seen for vrp, seen in known.items() if seen.last > now - _NEW_FOR}
        return lately | {
            vrp: Sighting(known[vrp].first if vrp in known else first, now) for vrp in others
        }

    def _of_newcomers(
        self, others: Mapping[str, VrpSource], sightings: Mapping[str, Sighting]
    ) -> Iterator[tuple[Rule, Danger]]:
        """One danger for each CA, the newest first."""
        by_point = defaultdict[int, list[str]](list)
        for vrp in sorted(others, key=lambda each: -sightings[each].first):
            is_new = sightings[vrp].first > self._now - _NEW_FOR
            if is_new and VrpClaim.of(others[vrp]) not in self._wanted:
                by_point[others[vrp].point_id].append(vrp)
        for vrps in list(by_point.values())[:_MOST_NAMED]:
            source = others[vrps[0]]
            named = [f"{vrps[0]} ({self.paths.uri_of(source)})", *vrps[1:_MOST_NAMED]]
            cause = first_few(named, len(vrps))
            yield Rule.WATCH_OTHER_ORIGIN, Danger(cause, self.paths.point_of(source))

    def _finding(self, route: str, rule: Rule, danger: Danger) -> Finding:
        reason = Reason(rule.code, f"{route}: {self._with_contact(danger)}")
        return Finding(reason, route, Action.PROCEEDED, danger.culprit and danger.culprit.directory)

    def _with_contact(self, danger: Danger) -> str:
        return printable(f"{danger.cause}; tell {self._whom(danger.culprit)}")

    def _whom(self, point: PublishedPoint | None) -> str:
        if point is None:
            return "whoever keeps this validator's TALs and SLURM files"
        contacts = self._explainer.contacts(point)
        return str(contacts[0]) if contacts else f"the CA that publishes at {point.directory}"
