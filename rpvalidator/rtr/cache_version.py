"""What the cache holds at one serial number: the table, and the deltas from earlier serials."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from secrets import randbelow

from rpvalidator.rtr import payload_pdus
from rpvalidator.rtr.table import Table

MOST_SERIALS = 256
MOST_CHANGES = 200_000
"""In all deltas together. A router that is further behind gets a Cache Reset."""

Pdus = tuple[bytes | bytearray, ...]
"""In parts. The PDUs of one part have one type."""


def _first_serial() -> int:
    """After No Data, GoBGP ignores a Serial Notify for the serial that it holds, whatever the
    session ID. That is 0, or a serial from before our restart. So no fixed number would do."""
    return 1 + randbelow(1_000_000)


@dataclass(frozen=True, slots=True)
class Delta:
    announced: frozenset[bytes] = frozenset()
    withdrawn: frozenset[bytes] = frozenset()

    def __len__(self) -> int:
        return len(self.announced) + len(self.withdrawn)

    def then(self, later: "Delta") -> "Delta":
        """Changes that cancel out are not mentioned (5.3)."""
        return Delta(
            (self.announced - later.withdrawn) | (later.announced - self.withdrawn),
            (self.withdrawn - later.announced) | (later.withdrawn - self.announced),
        )


@dataclass(frozen=True, slots=True)
class CacheVersion:
    """Each answer is encoded once, when first asked for, and all routers are sent those bytes."""

    table: Table
    serial: int = field(default_factory=_first_serial)
    deltas: Mapping[int, Delta] = field(default_factory=dict)  # by earlier serial, newest first
    _encoded: dict[tuple[int, int | None], Pdus] = field(default_factory=dict, repr=False)

    def followed_by(self, table: Table) -> "CacheVersion":
        """The serial moves only if a payload came or went, and not for a new expiry."""
        changes = list(islice(table.changes_since(self.table), MOST_CHANGES + 1))
        if not changes:
            return CacheVersion(table, self.serial, self.deltas, self._encoded)
        serial = (self.serial + 1) % 2**32
        if len(changes) > MOST_CHANGES:
            return CacheVersion(table, serial)
        step = Delta(
            frozenset(record for flag, record in changes if flag == payload_pdus.ANNOUNCE),
            frozenset(record for flag, record in changes if flag == payload_pdus.WITHDRAW),
        )
        deltas, room = {self.serial: step}, MOST_CHANGES - len(step)
        for earlier, delta in islice(self.deltas.items(), MOST_SERIALS - 1):
            merged = delta.then(step)
            room -= len(merged)
            if room < 0:
                break
            deltas[earlier] = merged
        return CacheVersion(table, serial, deltas)

    def everything(self, version: int) -> Pdus:
        if (version, None) not in self._encoded:
            self._encoded[version, None] = tuple(self.table.encode(version))
        return self._encoded[version, None]

    def since(self, version: int, serial: int) -> Pdus | None:
        """None if that serial is too old or was never issued."""
        if serial == self.serial:
            return ()
        if serial in self.deltas and (version, serial) not in self._encoded:
            delta = self.deltas[serial]
            pdus = payload_pdus.encode_changes(version, delta.announced, delta.withdrawn)
            self._encoded[version, serial] = tuple(pdus)
        return self._encoded.get((version, serial))
