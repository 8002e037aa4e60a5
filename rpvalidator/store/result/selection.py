"""The one filter of payloads."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from rpvalidator.model.resources import Prefix


class Selection(NamedTuple):
    """Any value of a field is enough, and a field without values selects everything.

    As with Routinator's selectors, a payload needs one of the ASes or one of the prefixes.
    """

    asns: tuple[int, ...] = ()
    prefixes: tuple[Prefix, ...] = ()  # each selects the VRPs that cover it
    more_specifics: bool = False  # and also the VRPs within it
    needs_both: bool = False  # a VRP needs one of the ASes and also one of the prefixes
    tas: tuple[str, ...] = ()  # only what is stated under these trust anchors counts
    skis: tuple[bytes, ...] = ()  # for router keys only

    @classmethod
    def of(
        cls,
        asn: int | None = None,
        prefix: Prefix | None = None,
        more_specifics: bool = False,
        ta: str | None = None,
        ski: bytes | None = None,
    ) -> Self:
        """Every value that is given must match."""
        return cls(
            () if asn is None else (asn,),
            () if prefix is None else (prefix,),
            more_specifics,
            True,
            () if ta is None else (ta,),
            () if ski is None else (ski,),
        )

    @property
    def is_everything(self) -> bool:
        return not (self.asns or self.prefixes or self.tas or self.skis)

    def of_vrps(self, table: str) -> str:
        """As SQL text, which the quick commands need. `table` has the columns `packed` and `asn`.

        The values are numbers and hex literals, since SQLite limits its parameters.
        """
        return self._narrowed(self._by_prefix(table) if self.prefixes else self._by_asn("asn"))

    def of_others(self, asn_column: str) -> str:
        """The same for router keys and ASPAs, which no prefix selects."""
        is_ruled_out = self.prefixes and (self.needs_both or not self.asns)
        return "0" if is_ruled_out else self._narrowed(self._by_asn(asn_column))

    def _narrowed(self, test: str) -> str:
        if self.tas:
            names = (f"CAST({_literal(ta.encode())} AS TEXT)" for ta in self.tas)
            test += f" AND ta IN ({','.join(names)})"
        if self.skis:
            test += f" AND ski IN ({','.join(map(_literal, self.skis))})"
        return test

    def _by_asn(self, column: str) -> str:
        return f"{column} IN ({','.join(f'{asn:d}' for asn in self.asns)})" if self.asns else "1"

    def _by_prefix(self, table: str) -> str:
        by_asn = self._by_asn("asn")
        keys = _values({(key,) for each in self.prefixes for key in each.packed_ancestry()})
        if self.more_specifics:
            spans = _values(each.packed_span() for each in _outermost(self.prefixes))
            keys += (
                f" UNION ALL SELECT packed FROM ({spans}) CROSS JOIN {table} "
                "WHERE packed BETWEEN column1 AND column2"
            )
        if self.needs_both or not self.asns:
            return f"packed IN ({keys}) AND {by_asn}"
        # Without the first half, SQLite may read the whole table to have the rows in order.
        candidates = f"{keys} UNION ALL SELECT packed FROM {table} WHERE {by_asn}"
        return f"packed IN ({candidates}) AND ({by_asn} OR +packed IN ({keys}))"


EVERYTHING = Selection()


def _literal(value: bytes) -> str:
    return f"x'{value.hex()}'"


def _values(rows: Iterable[tuple[bytes, ...]]) -> str:
    literals = (",".join(map(_literal, row)) for row in rows)
    return f"SELECT * FROM (VALUES ({'),('.join(literals)}))"


def _outermost(prefixes: Iterable[Prefix]) -> Iterator[Prefix]:
    """So that no row is read twice, however the prefixes overlap."""
    outer = None
    for prefix in sorted(prefixes):
        if outer is None or not outer.covers(prefix):
            outer = prefix
            yield prefix
