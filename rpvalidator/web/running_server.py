"""The running server, as its HTTP side sees it: the result, the health and the metrics."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Protocol

from prometheus_client import ProcessCollector, generate_latest

from rpvalidator.model.errors import StoreError
from rpvalidator.monitoring.health import Health, HealthState, Problem, judge_health, without_result
from rpvalidator.monitoring.metrics import Metrics, metrics_of
from rpvalidator.rtr.follower import Follower
from rpvalidator.rtr.listener import Routers
from rpvalidator.rtr.session import Answer
from rpvalidator.store.attempts import last_attempt
from rpvalidator.store.result.published import Published

_ROUTER_METRICS = {
    "connections": "Open sessions from the address.",
    "version": "The lowest protocol version among the address's sessions.",
    "serial": "The lowest serial sent to the address; -1 if a session has had no data.",
    "updated_timestamp_seconds": "The oldest last update of a session; 0 if none.",
    "sent_bytes": "Bytes sent in the address's open sessions.",
    "tables": "Full tables sent in the address's open sessions.",
    "aspas_withheld": "1 if a session gets no ASPAs, because the address rejected one.",
}


class BackgroundSync(Protocol):
    outcomes: Counter[str]
    failure: str | None  # why the last attempt failed, if it did
    failed_at: int

    def sync_now(self) -> None: ...


@dataclass(frozen=True, slots=True)
class RunningServer:
    data_dir: Path
    follower: Follower
    routers: Routers
    sync_process: BackgroundSync | None

    def result(self) -> AbstractContextManager[Published]:
        return self.follower.results.open(int(time.time()))

    def health(self, published: Published) -> Health:
        return judge_health(published, self._own_problems(published))

    def health_without_result(self, why: Exception) -> Health:
        """A server that syncs by itself knows better than to advise a sync."""
        reason = str(why)
        if child := self.sync_process:
            failed = child.failure and f"the last sync failed: {child.failure}"
            instead = failed or "the first sync is under way"
            reason = reason.replace("run `rpvalidator sync` first", instead)
        return without_result(StoreError(reason))

    def metrics(self) -> str:
        """The result's metrics, and the server's own. There are some even with no result."""
        try:
            with self.result() as published:
                health = self.health(published)
                metrics = metrics_of(published, health)
        except StoreError as error:
            health = without_result(error)
            metrics = metrics_of(None, health)
        metrics.add("healthy", "1 if /healthz passes.", health.is_fit)
        if child := self.sync_process:
            syncs = {each: child.outcomes[each] for each in ("published", "busy", "failed")}
            metrics.add_each("syncs_total", "Syncs ended.", "outcome", syncs)
        _add_rtr_metrics(metrics, self.routers)
        _add_router_metrics(metrics, self.routers)
        return metrics.text() + generate_latest(ProcessCollector(registry=None)).decode()

    def _own_problems(self, published: Published) -> Iterator[Problem]:
        if self.follower.problem:
            yield Problem("unreadable", HealthState.CRITICAL, self.follower.problem, True)
        elif why := self.follower.why_no_data:
            yield Problem("no-data", HealthState.CRITICAL, f"routers get No Data: {why}", True)
        if (child := self.sync_process) and child.failure:
            # A child cannot record that it was killed, or that its configuration is wrong.
            last = last_attempt(published.connection)
            if last is None or (not last.reason and last.last_at <= child.failed_at):
                message = f"the last sync failed: {child.failure}"
                yield Problem("failed", HealthState.WARNING, message)


def _add_rtr_metrics(metrics: Metrics, routers: Routers) -> None:
    if current := routers.cache_version:
        served = dict(zip(("vrp", "router_key", "aspa"), current.table.counts(), strict=True))
        metrics.add("rtr_serial", "The current serial.", current.serial)
        metrics.add_each("rtr_payloads", "Payloads served.", "type", served)
    metrics.add("rtr_connections", "Open connections.", len(routers.cap.clients()))
    metrics.add("rtr_refused_total", "Connections ended by the allow list or cap.", routers.refused)
    meaning = "Sessions that a router ended over an ASPA PDU."
    metrics.add("rtr_aspa_rejections_total", meaning, routers.aspa_rejections)
    answers = {each: routers.answers[each] for each in Answer}
    metrics.add_each("rtr_answers_total", "Answers given.", "answer", answers)


def _add_router_metrics(metrics: Metrics, routers: Routers) -> None:
    """The label is the address without the port, so that reconnecting makes no new series."""
    speaking = (each for each in routers.cap.clients() if not each.is_idle)
    by_address = {}
    for address, group in groupby(speaking, attrgetter("address")):
        own = list(group)
        serials = (each.session.serial for each in own)
        by_address[address] = {
            "connections": len(own),
            "version": min(each.session.version or 0 for each in own),
            "serial": min(-1 if serial is None else serial for serial in serials),
            "updated_timestamp_seconds": min(each.answered_at or 0 for each in own),
            "sent_bytes": sum(each.sent for each in own),
            "tables": sum(each.tables for each in own),
            "aspas_withheld": any(each.session.withholds_aspas for each in own),
        }
    for name, meaning in _ROUTER_METRICS.items():
        values = {address: figures[name] for address, figures in by_address.items()}
        metrics.add_each(f"router_{name}", meaning, "address", values)
