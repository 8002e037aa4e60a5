"""A whole set of payloads. A million VRPs are some byte strings, not a million objects."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rpvalidator.model.payloads import Aspa, RouterKeyRow
from rpvalidator.rtr import payload_pdus
from rpvalidator.rtr.payload_pdus import ANNOUNCE, WITHDRAW
from rpvalidator.rtr.pdu import Type

_PARTS_AT_ONCE = 64


@dataclass(frozen=True, slots=True)
class Prefixes:
    """The VRPs of one family. Tables of one result share the parts in which nothing expired."""

    kind: Type
    parts: tuple[bytes, ...]  # records without their type: distinct, ascending, and end to end

    def count(self) -> int:
        return sum(map(len, self.parts)) // payload_pdus.prefix_fields_size(self.kind)

    def changes_since(self, earlier: "Prefixes") -> Iterator[tuple[int, bytes]]:
        """Merge the parts that differ. The step doubles while the records are equal."""
        if self == earlier:
            return
        old, new = earlier._parts_not_in(self), self._parts_not_in(earlier)
        kind, size = bytes([self.kind]), payload_pdus.prefix_fields_size(self.kind)
        in_old, in_new, stride = 0, 0, size
        while in_old < len(old) or in_new < len(new):
            was, has = old[in_old : in_old + stride], new[in_new : in_new + stride]
            if was == has:
                in_old, in_new = in_old + stride, in_new + stride
                stride = min(2 * stride, 4096 * size)
            elif stride > size:
                stride = size
            elif was and (not has or was < has):
                yield WITHDRAW, kind + was
                in_old += size
            else:
                yield ANNOUNCE, kind + has
                in_new += size

    def encode(self, version: int) -> Iterator[bytearray]:
        for first in reversed(range(0, len(self.parts), _PARTS_AT_ONCE)):  # announcements descend
            ascending = b"".join(self.parts[first : first + _PARTS_AT_ONCE])
            yield payload_pdus.encode_prefixes(version, self.kind, ANNOUNCE, ascending)

    def _parts_not_in(self, other: "Prefixes") -> bytes:
        shared = set(other.parts)
        return b"".join([part for part in self.parts if part not in shared])


@dataclass(frozen=True, slots=True)
class Table:
    ipv4: Prefixes
    ipv6: Prefixes
    others: frozenset[bytes]  # the records of router keys and ASPAs

    def counts(self) -> tuple[int, int, int]:
        """Of VRPs, router keys and ASPAs."""
        keys = [record[0] for record in self.others].count(Type.ROUTER_KEY)
        return self.ipv4.count() + self.ipv6.count(), keys, len(self.others) - keys

    def changes_since(self, earlier: "Table") -> Iterator[tuple[int, bytes]]:
        """Each flag and record that turns the earlier table into this one."""
        yield from self.ipv4.changes_since(earlier.ipv4)
        yield from self.ipv6.changes_since(earlier.ipv6)
        yield from ((ANNOUNCE, record) for record in self.others - earlier.others)
        yield from ((WITHDRAW, record) for record in earlier.others - self.others)

    def encode(self, version: int) -> Iterator[bytes | bytearray]:
        yield from self.ipv4.encode(version)
        yield from self.ipv6.encode(version)
        yield from payload_pdus.encode_changes(version, self.others, ())


def is_too_long(aspa: Aspa) -> bool:
    return len(aspa.providers) > payload_pdus.MOST_PROVIDERS


def other_records(keys: Iterable[RouterKeyRow], aspas: Iterable[Aspa]) -> frozenset[bytes]:
    """An ASPA that is too long is left out, since a partial ASPA would reject good routes."""
    fitting = (aspa for aspa in aspas if not is_too_long(aspa))
    return frozenset([*map(payload_pdus.of_router_key, keys), *map(payload_pdus.of_aspa, fitting)])
