"""The filters and assertions of all SLURM files together."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rpvalidator.model.payloads import PayloadRow
from rpvalidator.model.resources import Prefix

ASSERTED_BY = "slurm"
"""What a local assertion has in place of a trust anchor's name."""


class Selector(NamedTuple):
    """Selects some payloads of one kind. None matches anything."""

    row_type: type[PayloadRow]
    asn: int | None = None  # of an ASPA, the customer
    prefix: Prefix | None = None
    ski: bytes | None = None


@dataclass(slots=True)
class LocalExceptions:
    filters: list[Selector] = field(default_factory=list)
    assertions: list[PayloadRow] = field(default_factory=list)
