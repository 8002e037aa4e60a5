"""The filters and assertions of all SLURM files together."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from rpvalidator.model.payloads import PayloadRow, ProviderRow, VrpRow
from rpvalidator.model.resources import Prefix

ASSERTED_BY = "slurm"
"""What a local assertion has in place of a trust anchor's name."""

Bounds = list[tuple[str, Any, Any]]
"""The fields of a row that decide a match, each with its lowest and highest value."""

_Row = TypeVar("_Row", VrpRow, ProviderRow)


class Selector(NamedTuple):
    """Selects some payloads of one kind. None matches anything."""

    row_type: type[PayloadRow]
    asn: int | None = None  # of an ASPA, the customer
    prefix: Prefix | None = None
    ski: bytes | None = None

    def bounds(self) -> Bounds:
        """RFC 8416 3.3. A prefix matches itself and the prefixes within it."""
        exact = {"customer" if self.row_type is ProviderRow else "asn": self.asn, "ski": self.ski}
        bounds = [(name, value, value) for name, value in exact.items() if value is not None]
        return [*bounds, ("packed", *self.prefix.packed_span())] if self.prefix else bounds


@dataclass(slots=True)
class LocalExceptions:
    filters: list[Selector] = field(default_factory=list)
    assertions: list[PayloadRow] = field(default_factory=list)

    def filters_of(self, row_type: type[PayloadRow]) -> list[Bounds]:
        return [each.bounds() for each in self.filters if each.row_type is row_type]

    def applied_to(self, row_type: type[_Row], rows: Iterable[_Row]) -> list[_Row]:
        """RFC 8416 3.2: the rows that no filter matches, and then the assertions."""
        kept = list(rows)
        for bounds in self.filters_of(row_type):
            kept = [
                row
                for row in kept
                if not all(low <= getattr(row, name) <= high for name, low, high in bounds)
            ]
        return kept + [row for row in self.assertions if isinstance(row, row_type)]
