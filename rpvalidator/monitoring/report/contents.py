"""What `report` shows, as data and as JSON: the findings of a period, most urgent first."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.claims import in_words
from rpvalidator.explain.contacts import MOST_CONTACTS, Contact
from rpvalidator.model import uri
from rpvalidator.model.policy import ManifestPolicy
from rpvalidator.model.rules import OUR_OWN, WATCHED, Rule, Severity
from rpvalidator.model.text import counted
from rpvalidator.model.times import DAY, format_time
from rpvalidator.monitoring.health import Health, judge_health
from rpvalidator.monitoring.report.effects import Cost, Effects
from rpvalidator.store.result import listings
from rpvalidator.store.result.listings import PublishedFinding, finding_record
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.search import known_host
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.run_history import count_runs, sample_vrps
from rpvalidator.store.runs import Run, Sample

NEW, CONTINUING, RESOLVED = "new", "continuing", "resolved"

_SAMPLED_PERIODS = 300
_OUR_FAILED_FETCH = (Rule.LOCAL_PROXY, Rule.LOCAL_CA_BUNDLE, Rule.LOCAL_DISK)
# The letters come from a draft. These clauses say the same in the RFC that publishers know.
_IN_RFC_9286 = {
    Rule.MANIFEST_STALE.code: "6.3",
    Rule.MANIFEST_EXPIRED.code: "6.3",
    Rule.MANIFEST_MISSING_FILES.code: "6.4",
    Rule.MANIFEST_WRONG_HASH.code: "6.5",
}
_IN_RFC_9286_OTHERWISE = "6.2"


class ReportItem(NamedTuple):
    finding: PublishedFinding
    state: str
    cost: Cost
    started_at: int  # the first time, of those that touch the report's period
    ended_at: int | None  # the last time, if the finding is resolved
    times: int
    contacts: Sequence[Contact] = ()

    @property
    def period(self) -> str:
        start = format_time(self.started_at)
        if self.ended_at is not None:
            times = f", {self.times:,} times" if self.times > 1 else ""
            return f"{start} to {format_time(self.ended_at)}{times}"
        last = format_time(self.finding.first_seen)
        return f"{last}; {self.times:,} times since {start}" if self.times > 1 else last


class FindingGroup(NamedTuple):
    name: str
    items: Sequence[ReportItem]  # the most urgent first
    cost: Cost

    @property
    def new(self) -> int:
        return sum(each.state == NEW for each in self.items)

    @property
    def continuing(self) -> int:
        return len(self.items) - self.new

    def by_rule(self) -> list[list[ReportItem]]:
        """The items grouped by state and by rule."""
        together = defaultdict[tuple[str, str], list[ReportItem]](list)
        for item in self.items:
            together[item.state, item.finding.code].append(item)
        return list(together.values())


class VrpHistory(NamedTuple):
    samples: Sequence[Sample]  # oldest first
    runs: int  # in all, of which the samples may be a part

    @classmethod
    def of(cls, published: Published) -> Self:
        connection = published.connection
        return cls(sample_vrps(connection, _SAMPLED_PERIODS), count_runs(connection))


class Report(NamedTuple):
    run: Run
    since: int  # the start of the period that the report covers
    is_stale: bool
    health: Health
    scope: Selection
    host: str | None  # set for the notice to one repository's administrator
    watched: Sequence[ReportItem]
    own: Sequence[ReportItem]
    publishers: FindingGroup  # all the repositories together
    repositories: Sequence[FindingGroup]
    resolved: Sequence[ReportItem]  # of watched routes, then our own, then the publishers'
    vrp_history: VrpHistory

    @property
    def title(self) -> str:
        title = f"RPKI problems at {self.host}" if self.host else "RPKI report"
        return title if self.scope.is_everything else f"{title} for {in_words(self.scope)}"

    @property
    def about_the_run(self) -> str:
        run = self.run
        text = f"Run {run.id} at {format_time(run.validated_at)}: {run.counts.of_payloads()}."
        change = f" VRPs since the run before: +{run.vrps_gained:,}, -{run.vrps_lost:,}."
        text += change if run.vrps_gained or run.vrps_lost else ""
        return f"{text} Findings since {format_time(self.since)}."

    @property
    def other_problems(self) -> list[str]:
        """Sentences about our own problems that no finding of the run can state."""
        problems = () if self.host else self.health.problems
        messages = (each.message for each in problems if not each.is_finding)
        return [f"{message[0].upper()}{message[1:]}." for message in messages]

    @property
    def own_count(self) -> int:
        serious = sum(each.finding.severity != Severity.NOTICE for each in self.own)
        return serious + len(self.other_problems)

    @property
    def headline(self) -> str:
        found, routes = self.publishers, len({each.finding.uri for each in self.watched})
        parts = [f"{counted(routes, 'watched route')} in danger"] if routes else []
        if self.own_count:
            parts.append(f"{counted(self.own_count, 'problem')} of our own")
        if found.items:
            where = counted(len(self.repositories), "repository", "repositories")
            findings = f"{counted(len(found.items), 'finding')} ({found.new:,} new)"
            parts.append(findings if self.host else f"{findings} at {where}")
        lost, never_served, at_risk, _ = found.cost
        if lost or at_risk:
            parts.append(f"{counted(lost, 'VRP')} lost and {at_risk:,} at risk")
        if never_served:
            parts.append(f"{counted(never_served, 'VRP')} claimed but never served")
        parts = parts or ["Nothing needs action"]
        if self.resolved:
            past = {each.finding.uri for each in self.resolved if each.finding.code in WATCHED}
            about = f" ({counted(len(past), 'watched route')} had been in danger)" if past else ""
            parts.append(f"{len(self.resolved):,} resolved{about}")
        return "; ".join(parts) + "."


def host_of(finding: PublishedFinding) -> str:
    return uri.host(finding.repository or finding.uri) or finding.uri


def build_report(
    published: Published, scope: Selection, repository: str | None = None, since: int | None = None
) -> Report:
    """The findings that stand, and those that have ended `since`. By default that is a day ago."""
    since = published.now - DAY if since is None else since
    explainer = Explainer(published, scope)
    effects = Effects(explainer)
    current = list(listings.findings(published))
    past = {each.finding.identity: each for each in listings.past_findings(published, since)}
    standing = {each.identity for each in current}
    resolved = [each.finding for identity, each in past.items() if identity not in standing]
    host = None
    if repository is not None:
        host = known_host(published, repository)
        current, resolved = (_for_letter(published, each, host) for each in (current, resolved))

    def is_own(finding: PublishedFinding) -> bool:
        return host is None and (finding.code in OUR_OWN or finding.code in WATCHED)

    if not scope.is_everything:
        paths = effects.paths_in_scope()
        current = [each for each in current if is_own(each) or each in effects]
        resolved = [
            each
            for each in resolved
            if is_own(each) or (each.publication_point or each.uri) in paths
        ]
    resolved.sort(key=lambda each: (each.code not in WATCHED, not is_own(each), host_of(each)))

    @cache
    def contacts(directory: str | None) -> Sequence[Contact]:
        points = explainer.index.points_at(directory) if directory else []
        found = dict.fromkeys(c for each in points for c in explainer.contacts(each))
        return list(found)[:MOST_CONTACTS]

    def item(finding: PublishedFinding) -> ReportItem:
        """A finding that has come back is one entry."""
        _, start, _, times = past.get(finding.identity, (finding, finding.first_seen, 0, 0))
        state = NEW if finding.first_seen >= since else CONTINUING
        people = contacts(finding.publication_point)
        return ReportItem(finding, state, effects.cost([finding]), start, None, times + 1, people)

    def group(name: str, items: list[ReportItem]) -> FindingGroup:
        return FindingGroup(name, items, effects.cost(each.finding for each in items))

    items = sorted(map(item, current), key=_urgency)
    theirs = [each for each in items if not is_own(each.finding)]
    watched = (each for each in items if each.finding.code in WATCHED)
    by_host = defaultdict[str, list[ReportItem]](list)
    for each in theirs:
        by_host[host or host_of(each.finding)].append(each)
    groups = [group(name, found) for name, found in by_host.items()]
    nothing = effects.cost([])
    return Report(
        published.run,
        since,
        published.is_stale,
        judge_health(published),
        scope,
        host,
        sorted(watched, key=lambda each: each.finding.code != Rule.WATCH_INVALID),
        [each for each in items if host is None and each.finding.code in OUR_OWN],
        group("", theirs),
        sorted(groups, key=lambda each: (_urgency(each.items[0])[:2], each.cost.rank, each.name)),
        [ReportItem(each, RESOLVED, nothing, *past[each.identity][1:]) for each in resolved],
        VrpHistory.of(published),
    )


def _for_letter(
    published: Published, findings: list[PublishedFinding], host: str
) -> list[PublishedFinding]:
    # A repository that we failed to fetch may be in good order, whatever our copy says.
    unfetched = {each.uri for each in findings if each.code in _OUR_FAILED_FETCH}
    fetched = (each for each in findings if each.repository not in unfetched)
    of_others = (each for each in fetched if not each.code.startswith("local."))
    theirs = [each for each in of_others if each.concerns(host)]
    if published.run.manifest_policy != ManifestPolicy.RFC9286:
        return theirs
    return [_citing_rfc_9286(each) if each.letter else each for each in theirs]


def _citing_rfc_9286(finding: PublishedFinding) -> PublishedFinding:
    cited = f"RFC 9286 {_IN_RFC_9286.get(finding.code, _IN_RFC_9286_OTHERWISE)} and 6.6"
    return finding._replace(reference=f"{cited}; the letter is from {finding.reference}")


def _urgency(item: ReportItem) -> tuple[bool, bool, tuple[int, int, int], bool]:
    finding, cost = item.finding, item.cost
    is_harmless = finding.severity == Severity.NOTICE and not (cost.lost or cost.never_served)
    return is_harmless, item.state != NEW, cost.rank, finding.letter is None


def report_record(report: Report) -> dict[str, object]:
    """The documented JSON."""
    return {
        "headline": report.headline,
        "run": report.run.id,
        "validated_at": format_time(report.run.validated_at),
        "since": format_time(report.since),
        "stale": report.is_stale,
        "health": None if report.host else report.health.record(),
        "vrps": report.run.counts.vrps,
        "asns": report.scope.asns,
        "prefixes": list(map(str, report.scope.prefixes)),
        "totals": _totals(report.publishers)
        | {"own": report.own_count, "watched": len(report.watched)}
        | {"resolved": len(report.resolved)},
        "watched": list(map(_item_record, report.watched)),
        "own": list(map(_item_record, report.own)),
        "repositories": [
            {"host": each.name, **_totals(each), "findings": list(map(_item_record, each.items))}
            for each in report.repositories
        ],
        "resolved": list(map(_item_record, report.resolved)),
        "history": [
            {"at": format_time(at), "vrps": vrps} for at, vrps in report.vrp_history.samples
        ],
    }


def _totals(group: FindingGroup) -> dict[str, int]:
    return {"new": group.new, "continuing": group.continuing} | group.cost.counts()


def _item_record(item: ReportItem) -> dict[str, object]:
    return finding_record(item.finding) | {
        "state": item.state,
        "started_at": format_time(item.started_at),
        "ended_at": None if item.ended_at is None else format_time(item.ended_at),
        "times": item.times,
        "advice": advice_for(item.finding.code),
        **item.cost.counts(),
        **{name: [each.record() for each in vrps] for name, vrps in item.cost.examples.items()},
        "contacts": [each._asdict() for each in item.contacts],
    }
