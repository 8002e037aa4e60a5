"""A whole set of payloads. A million VRPs are a few byte strings, not a million objects."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Self

from rpvalidator.model.payloads import Aspa, RouterKey
from rpvalidator.model.times import NEVER
from rpvalidator.rtr import records
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.records import ANNOUNCE, WITHDRAW

_RECORDS_AT_ONCE = 256


@dataclass(frozen=True, slots=True)
class Prefixes:
    """The VRPs of one family."""

    kind: Type
    records: bytes  # distinct, ascending, and end to end
    expiries: "array[int]"  # one for each record

    @classmethod
    def of(cls, kind: Type, batches: Iterable[tuple[bytes, "array[int]"]]) -> Self:
        """Each batch is ascending records without their type, end to end, and their expiries."""
        size = records.prefix_record_size(kind)
        parts, expiries = [], array("q")
        for fields, ends in batches:
            part = bytearray([kind]) * (size * len(ends))
            for column in range(size - 1):
                part[column + 1 :: size] = fields[column :: size - 1]
            parts.append(part)
            expiries += ends
        return cls(kind, b"".join(parts), expiries)

    def as_of(self, now: int) -> "Prefixes":
        size = records.prefix_record_size(self.kind)
        parts, expiries = [], array("q")
        for first in range(0, len(self.expiries), _RECORDS_AT_ONCE):
            ends = self.expiries[first : first + _RECORDS_AT_ONCE]
            part = self.records[first * size : (first + len(ends)) * size]
            if min(ends) < now:
                current = [end >= now for end in ends]
                each = (part[start : start + size] for start in range(0, len(part), size))
                part, ends = b"".join(compress(each, current)), array("q", compress(ends, current))
            parts.append(part)
            expiries += ends
        return Prefixes(self.kind, b"".join(parts), expiries)

    def amended(self, changes: Mapping[bytes, int | None]) -> "Prefixes":
        """Each record of this family gets the expiry given, or with None is taken out."""
        size, count = records.prefix_record_size(self.kind), len(self.expiries)

        def record_at(index: int) -> bytes:
            return self.records[index * size : (index + 1) * size]

        parts, expiries, done = [], array("q"), 0
        for record in sorted(each for each in changes if each[0] == self.kind):
            place = bisect_left(range(count), record, done, key=record_at)
            parts.append(self.records[done * size : place * size])
            expiries += self.expiries[done:place]
            done = place + (record_at(place) == record)
            if (expiry := changes[record]) is not None:
                parts.append(record)
                expiries.append(expiry)
        parts.append(self.records[done * size :])
        return Prefixes(self.kind, b"".join(parts), expiries + self.expiries[done:])

    def changes_since(self, earlier: "Prefixes") -> Iterator[tuple[int, bytes]]:
        """A merge of the two, which takes ever longer strides over what is equal."""
        old, new, size = earlier.records, self.records, records.prefix_record_size(self.kind)
        in_old, in_new, stride = 0, 0, size
        while in_old < len(old) or in_new < len(new):
            was, has = old[in_old : in_old + stride], new[in_new : in_new + stride]
            if was == has:
                in_old, in_new = in_old + stride, in_new + stride
                stride = min(2 * stride, 4096 * size)
            elif stride > size:
                stride = size
            elif was and (not has or was < has):
                yield WITHDRAW, was
                in_old += size
            else:
                yield ANNOUNCE, has
                in_new += size


@dataclass(frozen=True, slots=True)
class Table:
    ipv4: Prefixes
    ipv6: Prefixes
    others: Mapping[bytes, int]  # the records of router keys and ASPAs, and when each expires

    @classmethod
    def of(
        cls, ipv4: Prefixes, ipv6: Prefixes, keys: Iterable[RouterKey], aspas: Iterable[Aspa]
    ) -> Self:
        """An ASPA too long for one PDU is left out, since part of one would reject good routes."""
        others = {records.of_router_key(key): key.expires for key in keys}
        for aspa in aspas:
            if len(aspa.providers) <= records.MOST_PROVIDERS:
                others[records.of_aspa(aspa)] = aspa.expires
        return cls(ipv4, ipv6, others)

    def counts(self) -> tuple[int, int, int]:
        """Of VRPs, router keys and ASPAs."""
        keys = sum(record[0] == Type.ROUTER_KEY for record in self.others)
        return len(self.ipv4.expiries) + len(self.ipv6.expiries), keys, len(self.others) - keys

    def first_expiry(self) -> int:
        groups = (self.ipv4.expiries, self.ipv6.expiries, self.others.values())
        return min(min(expiries, default=NEVER) for expiries in groups)

    def as_of(self, now: int) -> "Table":
        """Without what expired before `now`."""
        others = {record: end for record, end in self.others.items() if end >= now}
        return Table(self.ipv4.as_of(now), self.ipv6.as_of(now), others)

    def changes_since(self, earlier: "Table") -> Iterator[tuple[int, bytes]]:
        """Each flag and record that turns the earlier table into this one."""
        yield from self.ipv4.changes_since(earlier.ipv4)
        yield from self.ipv6.changes_since(earlier.ipv6)
        yield from ((ANNOUNCE, record) for record in self.others.keys() - earlier.others.keys())
        yield from ((WITHDRAW, record) for record in earlier.others.keys() - self.others.keys())

    def encode(self, version: int) -> Iterator[bytes | bytearray]:
        for family in (self.ipv4, self.ipv6):
            yield records.encode_prefixes(version, family.kind, ANNOUNCE, family.records)
        yield b"".join(records.encode_changes(version, self.others, ()))
