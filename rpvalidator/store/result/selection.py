"""Narrowing a result to some ASes and prefixes, by the rules of Routinator's selectors."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rpvalidator.model.resources import Prefix
from rpvalidator.store.payload_kinds import VRPS, PayloadKind


class Selection(NamedTuple):
    """A payload is selected if any AS or prefix selects it. With neither, every payload is."""

    asns: tuple[int, ...] = ()
    prefixes: tuple[Prefix, ...] = ()  # each selects the VRPs that cover it
    more_specifics: bool = False  # and also the VRPs within it

    @property
    def is_everything(self) -> bool:
        return not self.asns and not self.prefixes

    def condition(self, kind: PayloadKind) -> str:
        """As SQL. The values are numbers and hex literals, since SQLite limits its parameters."""
        if self.is_everything:
            return "1"
        by_asn = f"{kind.asn_column} IN ({','.join(f'{asn:d}' for asn in self.asns)})"
        if kind is not VRPS or not self.prefixes:
            return by_asn
        keys = _values({(key,) for each in self.prefixes for key in each.packed_ancestry()})
        if self.more_specifics:
            spans = _values(each.packed_span() for each in _outermost(self.prefixes))
            keys += (
                f" UNION ALL SELECT packed FROM ({spans}) CROSS JOIN {kind.table} "
                "WHERE packed BETWEEN column1 AND column2"
            )
        if not self.asns:
            return f"packed IN ({keys})"
        # Without the first half, SQLite may read the whole table to have the rows in order.
        candidates = f"{keys} UNION ALL SELECT packed FROM {kind.table} WHERE {by_asn}"
        return f"packed IN ({candidates}) AND ({by_asn} OR +packed IN ({keys}))"


EVERYTHING = Selection()


def _values(rows: Iterable[tuple[bytes, ...]]) -> str:
    literals = (",".join(f"x'{value.hex()}'" for value in row) for row in rows)
    return f"SELECT * FROM (VALUES ({'),('.join(literals)}))"


def _outermost(prefixes: Iterable[Prefix]) -> Iterator[Prefix]:
    """So that no row is read twice, however the prefixes overlap."""
    outer = None
    for prefix in sorted(prefixes):
        if outer is None or not outer.covers(prefix):
            outer = prefix
            yield prefix
