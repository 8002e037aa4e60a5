"""The published result as Prometheus metrics, for a text file and for `/metrics`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from rpvalidator.model.findings import Status
from rpvalidator.model.rules import WATCHED, Rule, Severity
from rpvalidator.monitoring.health import Health, judge_health
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import Published
from rpvalidator.store.watched import watched_routes

_LETTERS = sorted({rule.letter for rule in Rule if rule.letter})


class Metrics(Collector):
    """Gathers metrics for one answer."""

    def __init__(self) -> None:
        self.families: dict[str, Metric] = {}

    def add(self, name: str, meaning: str, value: float, **labels: str) -> None:
        self._family(name, meaning).add_sample(f"rpvalidator_{name}", labels, value)

    def add_each(self, name: str, meaning: str, label: str, values: Mapping[Any, float]) -> None:
        """The metric is described even if there are no values."""
        self._family(name, meaning)
        for key, value in values.items():
            self.add(name, meaning, value, **{label: str(key)})

    def _family(self, name: str, meaning: str) -> Metric:
        """A name that ends in `_total` is a counter, and any other a gauge."""
        if name not in self.families:
            stem = name.removesuffix("_total")
            kind = "gauge" if stem == name else "counter"
            self.families[name] = Metric(f"rpvalidator_{stem}", meaning, kind)
        return self.families[name]

    def collect(self) -> Iterable[Metric]:
        return self.families.values()

    def text(self) -> str:
        return generate_latest(self).decode()


def as_openmetrics(published: Published) -> Iterator[str]:
    """With gauges only, this text is both OpenMetrics and what node_exporter reads."""
    yield metrics_of(published, judge_health(published)).text()
    yield "# EOF\n"


def metrics_of(published: Published | None, health: Health) -> Metrics:
    metrics = Metrics()
    metrics.add("health_state", "0 if all is well, 1 for a warning, 2 if critical.", health.state)
    worst = {each.code: each.state for each in reversed(health.problems)}
    metrics.add_each("health_problem", "The state of each problem.", "code", worst)
    if published:
        for add in (_add_run, _add_trust_anchors, _add_repositories, _add_findings):
            add(metrics, published)
    return metrics


def _add_run(metrics: Metrics, published: Published) -> None:
    add, run = metrics.add, published.run
    meaning = "The release and the manifest policy of the last run."
    add("run_info", meaning, 1, version=run.version, manifest_policy=run.manifest_policy)
    add("validated_timestamp_seconds", "When the result was validated.", run.validated_at)
    add("age_seconds", "The age of the result when this was written.", published.age)
    add("stale", "1 if the result was stale when this was written.", published.is_stale)
    add("run_duration_seconds", "How long the last run took.", run.seconds)
    add("vrps", "Distinct VRPs published.", run.counts.vrps)
    add("router_keys", "Distinct router keys published.", run.counts.router_keys)
    add("aspas", "Customer ASes with a published ASPA.", run.counts.aspas)


def _add_trust_anchors(metrics: Metrics, published: Published) -> None:
    for ta in published.run.trust_anchors:
        for name, meaning, value in (
            ("usable", "1 if the trust anchor's certificate and own point were usable.", ta.usable),
            ("publication_points", "Publication points under the trust anchor.", ta.points),
            ("vrps", "Distinct VRPs published under the trust anchor.", ta.vrps),
        ):
            metrics.add(f"trust_anchor_{name}", meaning, value, ta=ta.name)
        for status in map(str, Status):
            meaning, count = "Objects under the trust anchor.", getattr(ta, f"{status}_objects")
            metrics.add("trust_anchor_objects", meaning, count, ta=ta.name, status=status)


def _add_repositories(metrics: Metrics, published: Published) -> None:
    for fetch in listings.fetches(published):
        labels, last = {"uri": fetch.uri, "transport": fetch.transport}, fetch.fetched_at or 0
        for name, meaning, value in (
            ("failed", "1 if the last run failed to fetch it.", fetch.state == "failed"),
            ("objects", "Objects held from it.", fetch.objects),
            ("fetch_duration_seconds", "How long its fetch took.", fetch.seconds),
            ("fetched_timestamp_seconds", "When it was last fetched whole; 0 if never.", last),
        ):
            metrics.add(f"repository_{name}", meaning, value, **labels)


def _add_findings(metrics: Metrics, published: Published) -> None:
    """Every severity, letter and state is present at 0, so that an alert sees it rise.

    Only a route in danger has series of its own, so a healthy list adds few.
    """
    severities = Counter[str](dict.fromkeys(Severity, 0))
    letters = Counter(dict.fromkeys(_LETTERS, 0))
    codes, dangers = Counter[str](), set()
    for finding in listings.findings(published):
        severities[finding.severity] += 1
        codes[finding.code] += 1
        if finding.letter:
            letters[finding.letter] += 1
        if finding.code in WATCHED:
            dangers.add((finding.code, *finding.uri.split()))
    metrics.add_each("findings", "Findings by severity.", "severity", severities)
    metrics.add_each("findings_by_code", "Findings by rule.", "code", codes)
    metrics.add_each("manifest_warnings", "Warnings A to G.", "letter", letters)
    states = Counter(dict.fromkeys(("valid", "invalid", "not-found"), 0))
    states.update(each.state for each in watched_routes(published.connection) if each.is_listed)
    metrics.add_each("watched_routes", "Watched routes by state.", "state", states)
    for code, prefix, asn in sorted(dangers):
        meaning = "1 for each finding about a watched route."
        metrics.add("watched_route_danger", meaning, 1, code=code, prefix=prefix, asn=asn)
