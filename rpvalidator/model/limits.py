"""Every bound on what a publisher can make us do."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

from rpvalidator.model.errors import InputError
from rpvalidator.model.text import suggestion


@dataclass(frozen=True, slots=True)
class Limits:
    object_bytes: int = 20_000_000
    download_bytes: int = 4_000_000_000  # one decoded update, and the files of one repository
    notification_bytes: int = 20_000_000
    expansion: int = 100  # how many times gzip may multiply a large download
    deltas: int = 300  # when more are needed, the snapshot is taken
    redirects: int = 5

    depth: int = 32  # CA certificates below a trust anchor
    paths: int = 8  # certificates from one issuer to one CA, and like paths to one certificate
    repositories: int = 1_000  # for each trust anchor
    objects: int = 5_000_000  # for each trust anchor, and in each repository
    manifest_entries: int = 500_000
    payloads: int = 2_000_000  # for each trust anchor
    point_payloads: int = 1_000_000  # from one CA
    aspa_providers: int = 10_000  # for one customer
    router_asns: int = 1_000  # in one router certificate

    history_bytes: int = 2_000_000_000  # of the payloads gained and lost, for all CAs together
    point_history_bytes: int = 50_000_000  # the same, for one CA
    retired_bytes: int = 2_000_000_000  # of files that are kept only for last good copies

    point_bytes: int = 2_000_000_000  # of memory, to validate one publication point
    point_seconds: int = 60  # of CPU time, to validate one publication point
    connect_seconds: int = 15
    silence_seconds: int = 30
    repository_seconds: int = 900
    run_seconds: int = 3_600

    def with_overrides(self, overrides: Mapping[str, int]) -> Self:
        names = [field.name for field in fields(self)]
        changes = {name.replace("-", "_"): value for name, value in overrides.items()}
        for name, value in changes.items():
            if name not in names:
                remedy = suggestion(name, names) or f"choose from {', '.join(names)}"
                raise InputError(f"there is no limit {name!r}; {remedy}")
            if type(value) is not int or not 0 < value < 2**53:
                raise InputError(f"the limit {name} must be a positive whole number, not {value!r}")
        return replace(self, **changes)
