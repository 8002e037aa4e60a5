"""`/metrics`: the result's metrics, and the server's own. It answers even with no result."""

from collections.abc import Awaitable, Callable, Iterator
from itertools import groupby
from operator import attrgetter

from anyio import CapacityLimiter, to_thread
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.requests import Request
from starlette.responses import Response

from rpvalidator.model.errors import StoreError
from rpvalidator.monitoring.health import without_result
from rpvalidator.monitoring.metrics import ResultCollector, health_metrics
from rpvalidator.rtr.listener import Routers
from rpvalidator.rtr.session import Answer
from rpvalidator.web.running_server import RunningServer

_MEDIA_TYPE = "text/plain; version=0.0.4"

_OUTCOMES = ("published", "busy", "failed")


class _Collected(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> list[Metric]:
        return self._metrics


def endpoint(
    state: RunningServer, threads: CapacityLimiter
) -> Callable[[Request], Awaitable[Response]]:
    def render(metrics: list[Metric]) -> bytes:
        try:
            with state.result() as published:
                health = state.health(published)
                metrics += list(ResultCollector(published, health).collect())
        except StoreError as error:
            health = without_result(error)
            metrics += health_metrics(health)
        passes = "1 if /healthz passes."
        metrics.append(GaugeMetricFamily("rpvalidator_healthy", passes, health.is_fit))
        metrics += ProcessCollector(registry=None).collect()
        return generate_latest(_Collected(metrics))

    async def respond(request: Request) -> Response:
        # Read these in the event loop, because only the event loop changes them.
        own = [*_sync_metrics(state), *_rtr_metrics(state.routers), *_router_metrics(state.routers)]
        text = await to_thread.run_sync(render, own, limiter=threads)
        return Response(text, media_type=_MEDIA_TYPE)

    return respond


def _sync_metrics(state: RunningServer) -> Iterator[Metric]:
    if state.sync_process:
        syncs = CounterMetricFamily("rpvalidator_syncs", "Syncs ended.", labels=["outcome"])
        for outcome in _OUTCOMES:
            syncs.add_metric([outcome], state.sync_process.outcomes[outcome])
        yield syncs


def _rtr_metrics(routers: Routers) -> Iterator[Metric]:
    if current := routers.cache_version:
        yield GaugeMetricFamily("rpvalidator_rtr_serial", "The current serial.", current.serial)
        served = GaugeMetricFamily("rpvalidator_rtr_payloads", "Payloads served.", labels=["type"])
        for kind, count in zip(("vrp", "router_key", "aspa"), current.table.counts(), strict=True):
            served.add_metric([kind], count)
        yield served
    connected = len(routers.cap.clients())
    yield GaugeMetricFamily("rpvalidator_rtr_connections", "Open connections.", connected)
    yield CounterMetricFamily(
        "rpvalidator_rtr_refused", "Connections ended by the allow list or cap.", routers.refused
    )
    rejections = "Sessions that a router ended over an ASPA PDU."
    yield CounterMetricFamily(
        "rpvalidator_rtr_aspa_rejections", rejections, routers.aspa_rejections
    )
    answers = CounterMetricFamily("rpvalidator_rtr_answers", "Answers given.", labels=["answer"])
    for answer in Answer:
        answers.add_metric([answer], routers.answers[answer])
    yield answers


def _router_metrics(routers: Routers) -> Iterator[Metric]:
    """The label is the address without the port, so that reconnecting makes no new series."""
    families = [
        GaugeMetricFamily(f"rpvalidator_router_{name}", meaning, labels=["address"])
        for name, meaning in (
            ("connections", "Open sessions from the address."),
            ("version", "The lowest protocol version among the address's sessions."),
            ("serial", "The lowest serial sent to the address; -1 if a session has had no data."),
            ("updated_timestamp_seconds", "The oldest last update of a session; 0 if none."),
            ("sent_bytes", "Bytes sent in the address's open sessions."),
            ("tables", "Full tables sent in the address's open sessions."),
            ("aspas_withheld", "1 if a session gets no ASPAs, because the address rejected one."),
        )
    ]
    speaking = (each for each in routers.cap.clients() if not each.is_idle)
    for address, group in groupby(speaking, attrgetter("address")):
        own = list(group)
        values = (
            len(own),
            min(each.session.version or 0 for each in own),
            min(-1 if each.session.serial is None else each.session.serial for each in own),
            min(each.answered_at or 0 for each in own),
            sum(each.sent for each in own),
            sum(each.tables for each in own),
            any(each.session.withholds_aspas for each in own),
        )
        for family, value in zip(families, values, strict=True):
            family.add_metric([address], value)
    yield from families
