"""The published result as Prometheus metrics, for a text file and for `/metrics`."""

from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rpvalidator.model.rules import WATCHED, Rule, Severity
from rpvalidator.monitoring.health import Health, judge_health
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import Published
from rpvalidator.store.watched import watched_routes

_LETTERS = sorted({rule.letter for rule in Rule if rule.letter})


class ResultCollector(Collector):
    """Reads the database when it is collected, so `published` must still be open."""

    def __init__(self, published: Published, health: Health) -> None:
        self._published, self._health = published, health

    def collect(self) -> Iterator[Metric]:
        yield from health_metrics(self._health)
        for family in (_of_run, _of_trust_anchors, _of_repositories, _of_findings, _of_watched):
            yield from family(self._published)


def as_openmetrics(published: Published) -> Iterator[str]:
    """With gauges only, this text is both OpenMetrics and what node_exporter reads."""
    registry = CollectorRegistry()
    registry.register(ResultCollector(published, judge_health(published)))
    yield generate_latest(registry).decode()
    yield "# EOF\n"


def health_metrics(health: Health) -> Iterator[Metric]:
    meaning = "0 if all is well, 1 for a warning, 2 if critical."
    yield GaugeMetricFamily("rpvalidator_health_state", meaning, health.state)
    worst = {each.code: each.state for each in reversed(health.problems)}
    yield _labelled("health_problem", "The state of each problem.", "code", worst.items())


def _of_run(published: Published) -> Iterator[Metric]:
    run = published.run
    yield _labelled(
        "run_info",
        "The release and the manifest policy of the last run.",
        "version manifest_policy",
        [(run.version, run.manifest_policy, 1)],
    )
    for name, meaning, value in (
        ("validated_timestamp_seconds", "When the result was validated.", run.validated_at),
        ("age_seconds", "The age of the result when this was written.", published.age),
        ("stale", "1 if the result was stale when this was written.", published.is_stale),
        ("run_duration_seconds", "How long the last run took.", run.seconds),
        ("vrps", "Distinct VRPs published.", run.counts.vrps),
        ("router_keys", "Distinct router keys published.", run.counts.router_keys),
        ("aspas", "Customer ASes with a published ASPA.", run.counts.aspas),
    ):
        yield GaugeMetricFamily(f"rpvalidator_{name}", meaning, value)


def _of_trust_anchors(published: Published) -> Iterator[Metric]:
    anchors = published.run.trust_anchors
    for name, meaning, field in (
        ("usable", "1 if the trust anchor's certificate and own point were usable.", "usable"),
        ("publication_points", "Publication points under the trust anchor.", "points"),
        ("vrps", "Distinct VRPs published under the trust anchor.", "vrps"),
    ):
        samples = ((anchor.name, getattr(anchor, field)) for anchor in anchors)
        yield _labelled(f"trust_anchor_{name}", meaning, "ta", samples)
    yield _labelled(
        "trust_anchor_objects",
        "Objects under the trust anchor.",
        "ta status",
        (
            (anchor.name, status, getattr(anchor, f"{status}_objects"))
            for anchor in anchors
            for status in ("valid", "invalid", "ignored")
        ),
    )


def _of_repositories(published: Published) -> Iterator[Metric]:
    fetches = listings.fetches(published)
    for name, meaning, values in (
        ("failed", "1 if the last run failed to fetch it.", [f.state == "failed" for f in fetches]),
        ("objects", "Objects held from it.", [f.objects for f in fetches]),
        ("fetch_duration_seconds", "How long its fetch took.", [f.seconds for f in fetches]),
        (
            "fetched_timestamp_seconds",
            "When it was last fetched whole; 0 if never.",
            [f.fetched_at or 0 for f in fetches],
        ),
    ):
        samples = ((f.uri, f.transport, value) for f, value in zip(fetches, values, strict=True))
        yield _labelled(f"repository_{name}", meaning, "uri transport", samples)


def _of_findings(published: Published) -> Iterator[Metric]:
    """Every severity and letter is present at 0, so that an alert sees it rise."""
    severities = Counter(dict.fromkeys(map(str, Severity), 0))
    letters = Counter(dict.fromkeys(_LETTERS, 0))
    codes: Counter[str] = Counter()
    for finding in listings.findings(published):
        severities[finding.severity] += 1
        codes[finding.code] += 1
        if finding.letter:
            letters[finding.letter] += 1
    yield _labelled("findings", "Findings by severity.", "severity", severities.items())
    yield _labelled("findings_by_code", "Findings by rule.", "code", sorted(codes.items()))
    yield _labelled("manifest_warnings", "Warnings A to G.", "letter", letters.items())


def _of_watched(published: Published) -> Iterator[Metric]:
    """Only a route in danger has series of its own, so a healthy list adds few."""
    routes = [each for each in watched_routes(published.connection) if each.is_listed]
    states = Counter(dict.fromkeys(("valid", "invalid", "not-found"), 0))
    states.update(each.state for each in routes)
    yield _labelled("watched_routes", "Watched routes by state.", "state", states.items())
    findings = listings.findings(published) if routes else ()
    dangers = {(each.code, each.uri) for each in findings if each.code in WATCHED}
    samples = ((code, *route.partition(" ")[::2], 1) for code, route in sorted(dangers))
    meaning = "1 for each finding about a watched route."
    yield _labelled("watched_route_danger", meaning, "code prefix asn", samples)


def _labelled(
    name: str, meaning: str, labels: str, samples: Iterable[tuple[str | float, ...]]
) -> Metric:
    """Each sample has the values of the labels, followed by the value of the metric."""
    family = GaugeMetricFamily(f"rpvalidator_{name}", meaning, labels=labels.split())
    for *names, value in samples:
        family.add_metric(list(map(str, names)), float(value))
    return family
