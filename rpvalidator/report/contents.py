"""What `report` shows, as data and as JSON: the last run's findings, most urgent first."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from heapq import nsmallest

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.claims import Scope, VrpClaim
from rpvalidator.explain.contacts import MOST_CONTACTS, Contact
from rpvalidator.explain.explainer import Explainer
from rpvalidator.export.run_json import finding_record
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.rules import Severity
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_duration, format_time
from rpvalidator.report.chart import VrpHistory, vrps_over_time
from rpvalidator.report.effects import MOST_EXAMPLES, Effects, Key, key_of
from rpvalidator.store.result import history, provenance, reports
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import PublishedFinding
from rpvalidator.store.runs import Run

NEW, CONTINUING, RESOLVED = "new", "continuing", "resolved"

_OUR_OWN = ("local.", "ta.unusable")  # with no trust anchor, only the operator can act


@dataclass(frozen=True, slots=True)
class ReportItem:
    finding: PublishedFinding
    state: str
    lost: int = 0  # VRPs that are claimed and not served
    at_risk: int = 0  # VRPs that are served from a point or repository in trouble
    lost_examples: Sequence[VrpClaim] = ()
    at_risk_examples: Sequence[VrpClaim] = ()
    contacts: Sequence[Contact] = ()


@dataclass(frozen=True, slots=True)
class FindingGroup:
    """Several findings with their totals. A VRP that several of them cost is counted once."""

    name: str
    items: Sequence[ReportItem]  # the most urgent first
    lost: int
    at_risk: int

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


@dataclass(frozen=True, slots=True)
class Report:
    run: Run
    stale_for: int | None  # the result's age, if it is too old
    scope: Scope
    host: str | None  # set for the notice to one repository's administrator
    own: Sequence[ReportItem]
    publishers: FindingGroup  # all the repositories together
    repositories: Sequence[FindingGroup]
    resolved: Sequence[ReportItem]
    vrp_history: VrpHistory

    @property
    def title(self) -> str:
        title = f"RPKI problems at {self.host}" if self.host else "RPKI report"
        return f"{title} for {self.scope}" if self.scope else title

    @property
    def about_the_run(self) -> str:
        run = self.run
        text = f"Run {run.id} at {format_time(run.validated_at)}: {run.counts.of_payloads()}."
        change = f" VRPs since the run before: +{run.vrps_gained:,}, -{run.vrps_lost:,}."
        return text + change if run.vrps_gained or run.vrps_lost else text

    @property
    def stale_warnings(self) -> list[str]:
        """A sentence to show if the result is stale. No finding of the run can say that."""
        if self.host or self.stale_for is None:
            return []
        age = format_duration(abs(self.stale_for))
        if self.stale_for < 0:
            return [f"The last run is dated {age} ahead of the clock. Check the clock, and sync."]
        return [f"The last run was {age} ago. Check that `rpvalidator sync` still runs."]

    @property
    def own_count(self) -> int:
        return len(self.own) + len(self.stale_warnings)

    @property
    def headline(self) -> str:
        found = self.publishers
        parts = [f"{counted(self.own_count, 'problem')} of our own"] if self.own_count else []
        if found.items:
            where = counted(len(self.repositories), "repository", "repositories")
            findings = f"{counted(len(found.items), 'finding')} ({found.new:,} new)"
            parts.append(findings if self.host else f"{findings} at {where}")
        if found.lost or found.at_risk:
            parts.append(f"{counted(found.lost, 'VRP')} lost and {found.at_risk:,} at risk")
        parts = parts or ["Nothing needs action"]
        return "; ".join(parts + [f"{len(self.resolved):,} resolved"] * bool(self.resolved)) + "."


def host_of(finding: PublishedFinding) -> str:
    return uri.host(finding.repository or finding.uri) or finding.uri


def build_report(published: Published, scope: Scope, repository: str | None = None) -> Report:
    explainer = Explainer(published, scope)
    effects = Effects(explainer)
    current = list(reports.findings(published))
    resolved = list(history.resolved_findings(published))
    host = None
    if repository is not None:
        host = _known_host(published, repository, current + resolved)
        current, resolved = (
            [each for each in found if each.concerns(host) and not each.code.startswith("local.")]
            for found in (current, resolved)
        )

    def is_own(finding: PublishedFinding) -> bool:
        return host is None and finding.code.startswith(_OUR_OWN)

    if scope:
        paths = effects.paths_in_scope()
        current = [each for each in current if is_own(each) or each in effects]
        resolved = [
            each
            for each in resolved
            if is_own(each) or (each.publication_point or each.uri) in paths
        ]

    items = sorted(_items(explainer, effects, current), key=_urgency)
    theirs = [each for each in items if not is_own(each.finding)]
    by_host = defaultdict[str, list[ReportItem]](list)
    for item in theirs:
        by_host[host or host_of(item.finding)].append(item)
    groups = [_group(name, found, effects) for name, found in by_host.items()]
    return Report(
        published.run,
        published.age if published.is_stale else None,
        scope,
        host,
        [each for each in items if is_own(each.finding)],
        _group("", theirs, effects),
        sorted(groups, key=lambda g: (_urgency(g.items[0])[:2], -g.lost, -g.at_risk, g.name)),
        [ReportItem(each, RESOLVED) for each in sorted(resolved, key=host_of)],
        vrps_over_time(published),
    )


def _known_host(published: Published, text: str, findings: list[PublishedFinding]) -> str:
    """Refuses an unknown host, so that a typing error does not look like a clean report."""
    host = uri.host_named(text)
    addresses = [each.uri for each in reports.fetches(published)]
    addresses += [address for each in findings for address in (each.uri, each.repository or "")]
    known = set(map(uri.host, addresses)) - {""}
    if host not in known and not provenance.publishes_at(published, host):
        nearest = get_close_matches(host, known, 1)
        remedy = f"did you mean {nearest[0]}?" if nearest else "`rpvalidator status` lists them"
        raise InputError(f"the last run found no repository at {text!r}; {remedy}")
    return host


def _items(
    explainer: Explainer, effects: Effects, findings: list[PublishedFinding]
) -> Iterable[ReportItem]:
    @cache
    def contacts(directory: str | None) -> Sequence[Contact]:
        points = explainer.index.points_at(directory) if directory else []
        found = dict.fromkeys(c for each in points for c in explainer.contacts(each))
        return list(found)[:MOST_CONTACTS]

    @cache  # many paths may lead to one file, each with a finding of its own
    def cost(key: Key) -> tuple[int, int, Sequence[VrpClaim], Sequence[VrpClaim]]:
        effect = effects.of(key)
        return (
            len(effect.lost),
            effects.count(effect.points_at_risk),
            nsmallest(MOST_EXAMPLES, effect.lost),
            effects.examples(effect.points_at_risk),
        )

    for finding in findings:
        state = NEW if finding.first_run == explainer.published.run.id else CONTINUING
        yield ReportItem(
            finding, state, *cost(key_of(finding)), contacts(finding.publication_point)
        )


def _urgency(item: ReportItem) -> tuple[bool, bool, int, int, bool]:
    is_harmless = item.finding.severity == Severity.NOTICE and not item.lost
    return is_harmless, item.state != NEW, -item.lost, -item.at_risk, item.finding.letter is None


def _group(name: str, items: list[ReportItem], effects: Effects) -> FindingGroup:
    lost: set[VrpClaim] = set()
    points_at_risk: set[int] = set()
    for effect in map(effects.of, {key_of(each.finding) for each in items}):
        lost |= effect.lost
        points_at_risk |= effect.points_at_risk
    return FindingGroup(name, items, len(lost), effects.count(points_at_risk))


def report_record(report: Report) -> dict[str, object]:
    """The documented JSON."""
    return {
        "headline": report.headline,
        "run": report.run.id,
        "validated_at": format_time(report.run.validated_at),
        "stale": report.stale_for is not None,
        "vrps": report.run.counts.vrps,
        "asns": report.scope.asns,
        "prefixes": list(map(str, report.scope.prefixes)),
        "totals": _totals(report.publishers)
        | {"own": report.own_count, "resolved": len(report.resolved)},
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
    counts = {"new": group.new, "continuing": group.continuing}
    return counts | {"vrps_lost": group.lost, "vrps_at_risk": group.at_risk}


def _item_record(item: ReportItem) -> dict[str, object]:
    return finding_record(item.finding) | {
        "state": item.state,
        "advice": advice_for(item.finding.code),
        "vrps_lost": item.lost,
        "vrps_at_risk": item.at_risk,
        "lost": [each.record() for each in item.lost_examples],
        "at_risk": [each.record() for each in item.at_risk_examples],
        "contacts": [each._asdict() for each in item.contacts],
    }
