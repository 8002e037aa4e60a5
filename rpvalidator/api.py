"""The public Python API: run a sync, open the result, look up payloads, validate a route."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path

from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.payloads import Aspa, RouterKey, Vrp, parse_ski
from rpvalidator.model.policy import ManifestPolicy, Policy, tolerable_codes
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import parse_time, to_datetime
from rpvalidator.routes.check_one import route_validity
from rpvalidator.routes.origin import RouteValidity
from rpvalidator.store.connection import default_data_dir
from rpvalidator.store.result import payloads
from rpvalidator.store.result.published import Published, open_published

Location = str | PathLike[str]


@dataclass(frozen=True, slots=True)
class SyncSummary:
    """How many payloads were published, and which trust anchors gave none for being unusable."""

    vrps: int
    router_keys: int
    aspas: int
    unusable_trust_anchors: tuple[str, ...]


def run_sync(
    data_dir: Location | None = None,
    *,
    tals: Iterable[Location] = (),
    manifest_policy: str = "rfc9286",
    slurm: Iterable[Location] = (),
    offline: bool = False,
    mirror: Location | None = None,
    at: datetime | str | None = None,
    revalidate: bool = False,
    jobs: int | None = None,
    strict: bool = False,
    tolerate: Iterable[str] = (),
    rrdp: bool = True,
    rsync: bool = True,
    ca_bundle: Location | None = None,
    allow_dubious_hosts: bool = False,
    max_drop: float | None = None,
    limits: Mapping[str, int] | None = None,
) -> SyncSummary:
    """Fetch, validate and publish, as `rpvalidator sync` does with the options of these names."""
    from rpvalidator.sync.run import synchronise  # queries should not wait for these imports
    from rpvalidator.sync.settings import Settings, default_jobs

    if manifest_policy not in tuple(ManifestPolicy):
        raise InputError(f"the manifest policy is rfc9286 or warn, not {manifest_policy!r}")
    bounds = Limits().with_overrides(limits or {})
    codes = tolerable_codes([tolerate] if isinstance(tolerate, str) else tolerate)
    settings = Settings(
        data_dir=_data_dir(data_dir),
        tals=_paths(tals),
        slurm=_paths(slurm),
        max_drop=max_drop,
        policy=Policy(ManifestPolicy(manifest_policy), strict, codes, bounds),
        offline=offline,
        mirror=None if mirror is None else Path(mirror),
        at=None if at is None else parse_time(str(at)),
        revalidate=revalidate,
        jobs=default_jobs() if jobs is None else jobs,
        rrdp=rrdp,
        rsync=rsync,
        ca_bundle=None if ca_bundle is None else Path(ca_bundle),
        allow_dubious_hosts=allow_dubious_hosts,
    )
    summary = synchronise(settings)
    counts = summary.run.counts
    return SyncSummary(
        counts.vrps, counts.router_keys, counts.aspas, tuple(summary.unusable_anchors)
    )


class Result:
    """One run's payloads, less those that had expired when it was opened."""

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
        """A prefix selects the VRPs that cover it, and with `more_specifics` those within it."""
        if more_specifics and prefix is None:
            raise InputError("more_specifics needs a prefix")
        payloads.check_trust_anchor(self._published, ta)
        covered = None if prefix is None else Prefix.parse(str(prefix))
        return payloads.vrps(self._published, _asn(asn), covered, more_specifics, ta)

    def router_keys(
        self, *, asn: int | str | None = None, ski: bytes | str | None = None
    ) -> Iterator[RouterKey]:
        identifier = parse_ski(ski) if isinstance(ski, str) else ski
        return payloads.router_keys(self._published, _asn(asn), identifier)

    def aspas(self, *, customer: int | str | None = None) -> Iterator[Aspa]:
        return payloads.aspas(self._published, _asn(customer))

    def validate_route(self, prefix: str, asn: int | str) -> RouteValidity:
        return route_validity(self._published, Prefix.parse(str(prefix)), _asn(asn))


@contextmanager
def open_result(data_dir: Location | None = None) -> Iterator[Result]:
    """The last published result. It does not change while it is open, and blocks no sync."""
    with open_published(_data_dir(data_dir), int(time.time())) as published:
        yield Result(published)


def _data_dir(given: Location | None) -> Path:
    return default_data_dir() if given is None else Path(given)


def _paths(given: Iterable[Location]) -> tuple[Path, ...]:
    return tuple(map(Path, [given] if isinstance(given, str | PathLike) else given))


def _asn(given: int | str | None) -> int | None:
    return None if given is None else parse_asn(str(given))
