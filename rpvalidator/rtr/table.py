"""What the cache holds at one serial number: the table, and the deltas from earlier serials.

A million VRPs are some byte strings, not a million objects.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from secrets import randbelow
from typing import NamedTuple

from rpvalidator.rtr import payload_pdus
from rpvalidator.rtr.payload_pdus import ANNOUNCE, WITHDRAW, Delta, prefix_fields_size
from rpvalidator.rtr.pdu import Type

MOST_SERIALS = 256
MOST_CHANGES = 200_000
"""In all deltas together. A router that is further behind gets a Cache Reset."""

Pdus = tuple[bytes, ...]
"""In parts. The PDUs of one part have one type."""


class Table(NamedTuple):
    """The VRPs of each family are in parts. Tables share the parts in which nothing expired."""

    vrps: Mapping[Type, list[bytes]]  # records without their type: distinct, ascending, end to end
    others: frozenset[bytes]  # the records of router keys and ASPAs

    def counts(self) -> tuple[int, int, int]:
        """Of VRPs, router keys and ASPAs."""
        vrps = sum(sum(map(len, self.vrps[kind])) // prefix_fields_size(kind) for kind in self.vrps)
        keys = [record[0] for record in self.others].count(Type.ROUTER_KEY)
        return vrps, keys, len(self.others) - keys

    def changes_since(self, earlier: "Table") -> Iterator[tuple[bytes, int]]:
        """Each record and flag that turns the earlier table into this one."""
        for kind, parts in self.vrps.items():
            yield from _changed_vrps(kind, b"".join(earlier.vrps[kind]), b"".join(parts))
        yield from ((record, ANNOUNCE) for record in self.others - earlier.others)
        yield from ((record, WITHDRAW) for record in earlier.others - self.others)

    def encode(self, version: int) -> Iterator[bytes]:
        for kind, parts in self.vrps.items():
            for part in reversed(parts):  # announcements descend
                yield payload_pdus.encode_prefixes(version, kind, ANNOUNCE, part)
        yield from payload_pdus.encode_changes(version, dict.fromkeys(self.others, ANNOUNCE))


def _changed_vrps(kind: Type, old: bytes, new: bytes) -> Iterator[tuple[bytes, int]]:
    """Merge the two lists. The step doubles while the records are equal."""
    size = prefix_fields_size(kind)
    in_old, in_new, stride = 0, 0, size
    while in_old < len(old) or in_new < len(new):
        was, has = old[in_old : in_old + stride], new[in_new : in_new + stride]
        if was == has:
            in_old, in_new = in_old + stride, in_new + stride
            stride = min(2 * stride, 4096 * size)
        elif stride > size:
            stride = size
        elif was and (not has or was < has):
            yield bytes([kind]) + was, WITHDRAW
            in_old += size
        else:
            yield bytes([kind]) + has, ANNOUNCE
            in_new += size


def _first_serial() -> int:
    """After No Data, GoBGP ignores a Serial Notify for the serial that it holds, whatever the
    session ID. That is 0, or a serial from before our restart. So no fixed number would do."""
    return 1 + randbelow(1_000_000)


@dataclass(frozen=True, slots=True)
class CacheVersion:
    """Each answer is encoded once, when first asked for, and all routers are sent those bytes."""

    table: Table
    serial: int = field(default_factory=_first_serial)
    deltas: Mapping[int, Delta] = field(default_factory=dict)  # by earlier serial, newest first
    _encoded: dict[tuple[int, int | None], Pdus] = field(default_factory=dict, repr=False)

    def followed_by(self, table: Table) -> "CacheVersion":
        """The serial moves only if a payload came or went, and not for a new expiry."""
        step = dict(islice(table.changes_since(self.table), MOST_CHANGES + 1))
        if not step:
            return CacheVersion(table, self.serial, self.deltas, self._encoded)
        deltas, room = {}, MOST_CHANGES
        for earlier, delta in islice([(self.serial, {}), *self.deltas.items()], MOST_SERIALS):
            changed = delta.keys() ^ step.keys()  # changes that cancel out are not mentioned (5.3)
            room -= len(changed)
            if room < 0:
                break
            flags = delta | step
            deltas[earlier] = {record: flags[record] for record in changed}
        return CacheVersion(table, (self.serial + 1) % 2**32, deltas)

    def everything(self, version: int) -> Pdus:
        if (version, None) not in self._encoded:
            self._encoded[version, None] = tuple(self.table.encode(version))
        return self._encoded[version, None]

    def since(self, version: int, serial: int) -> Pdus | None:
        """None if that serial is too old or was never issued."""
        if serial == self.serial:
            return ()
        if serial in self.deltas and (version, serial) not in self._encoded:
            pdus = payload_pdus.encode_changes(version, self.deltas[serial])
            self._encoded[version, serial] = tuple(pdus)
        return self._encoded.get((version, serial))
