"""The public Python API: run a sync, open the result, look up payloads, validate a route."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from os import PathLike
from pathlib import Path

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Aspa, RouterKey, Vrp, parse_ski
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import parse_time, to_datetime
from rpvalidator.routes.one_route import announced_prefix, route_validity
from rpvalidator.routes.origin import RouteValidity
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.default_directory import directory_of_the_commands
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.published import Published, open_published

Location = str | PathLike[str]


@dataclass(frozen=True, slots=True)
class SyncSummary:
    """How many payloads were published, and which trust anchors were unusable."""

    vrps: int
    router_keys: int
    aspas: int
    unusable_trust_anchors: tuple[str, ...]


def run_sync(
    data_dir: Location | None = None,
    *,
    tals: Iterable[Location] = (),
    slurm: Iterable[Location] = (),
    watch: Iterable[Location] = (),
    offline: bool = False,
    mirror: Location | None = None,
    at: datetime | str | None = None,
    revalidate: bool = False,
    jobs: int | None = None,
    rrdp: bool = True,
    rsync: bool = True,
    rsync_fallback: int | str = "1h",
    ca_bundle: Location | None = None,
    allow_dubious_hosts: bool = False,
    switch_keys: bool = False,
    max_drop: float | None = None,
    keep_history: int | str = "30d",
    manifest_policy: str = "rfc9286",
    strict: bool = False,
    tolerate: Iterable[str] = (),
    limits: Mapping[str, int] | None = None,
    reconfigure: bool = False,
) -> SyncSummary:
    """Fetch, validate and publish, as `rpvalidator sync` does with the options of these names."""
    from rpvalidator.sync.run import synchronise  # queries should not wait for these imports
    from rpvalidator.sync.settings import Settings

    settings = Settings.from_keywords(_data_dir(data_dir), locals())
    summary = synchronise(replace(settings, reconfigure=reconfigure))
    counts = summary.run.counts
    return SyncSummary(
        counts.vrps, counts.router_keys, counts.aspas, tuple(summary.unusable_anchors)
    )


class Result:
    """One run's payloads, except those that had expired when the result was opened."""

    def __init__(self, published: Published) -> None:
        self._published = published

    @property
    def validated_at(self) -> datetime:
        return to_datetime(self._published.run.validated_at)

    def vrps(
        self,
        *,
        asn: int | str | None = None,
        prefix: str | None = None,
        more_specifics: bool = False,
        ta: str | None = None,
    ) -> Iterator[Vrp]:
        """`prefix` selects the VRPs that cover it. `more_specifics` adds the VRPs within it."""
        if more_specifics and prefix is None:
            raise InputError("more_specifics needs a prefix")
        served_payloads.check_trust_anchor(self._published, ta)
        covered = None if prefix is None else Prefix.parse(str(prefix))
        return served_payloads.vrps(self._published, _asn(asn), covered, more_specifics, ta)

    def router_keys(
        self, *, asn: int | str | None = None, ski: bytes | str | None = None
    ) -> Iterator[RouterKey]:
        identifier = parse_ski(ski) if isinstance(ski, str) else ski
        return served_payloads.router_keys(self._published, _asn(asn), identifier)

    def aspas(self, *, customer: int | str | None = None) -> Iterator[Aspa]:
        return served_payloads.aspas(self._published, _asn(customer))

    def validate_route(self, prefix: str, asn: int | str) -> RouteValidity:
        announced = announced_prefix(self._published, str(prefix))
        return route_validity(self._published, announced, _asn(asn))


@contextmanager
def open_result(
    data_dir: Location | None = None, *, at: datetime | str | int | None = None
) -> Iterator[Result]:
    """The result as it stands, or as it stood `at` a time. A time without an offset is UTC.

    It does not change while it is open, and blocks no sync.
    """
    instant = None if at is None else parse_time(str(at))
    with open_published(_data_dir(data_dir), int(time.time())) as published:
        yield Result(as_of(published, instant))


def _data_dir(given: Location | None) -> Path:
    return directory_of_the_commands() if given is None else Path(given)


def _asn(given: int | str | None) -> int | None:
    return None if given is None else parse_asn(str(given))
