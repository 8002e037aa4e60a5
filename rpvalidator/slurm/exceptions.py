"""The filters and assertions of all SLURM files together."""

from dataclasses import dataclass, field

from rpvalidator.model.resources import Prefix

ASSERTED_BY = "slurm"
"""What a local assertion has in place of a trust anchor's name."""


@dataclass(slots=True)
class LocalExceptions:
    """In a filter, None matches anything."""

    prefix_filters: list[tuple[Prefix | None, int | None]] = field(default_factory=list)
    key_filters: list[tuple[int | None, bytes | None]] = field(default_factory=list)  # AS and SKI
    aspa_filters: list[int] = field(default_factory=list)

    vrps: list[tuple[Prefix, int, int]] = field(default_factory=list)  # with maxLength and AS
    router_keys: list[tuple[int, bytes, bytes]] = field(default_factory=list)
    aspas: list[tuple[int, list[int]]] = field(default_factory=list)
