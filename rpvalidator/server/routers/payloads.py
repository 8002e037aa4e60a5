"""The published payloads in memory, each with the expiry that the store gives it.

Expired payloads are held too. So the table follows the clock in either direction, even while the
database cannot be read.
"""

from array import array
from bisect import bisect_left

from rpvalidator.model.payloads import Aspa
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.table import Prefixes, Table, other_records
from rpvalidator.store.result import all_vrps
from rpvalidator.store.result.all_vrps import VrpRecords
from rpvalidator.store.result.payloads import united_aspas
from rpvalidator.store.result.published import Published


class Payloads:
    def __init__(self, published: Published) -> None:
        self.run, self._database = published.run, published.database
        self._ipv4 = list(all_vrps.vrp_records(published, IPV4_WIDTH))
        self._ipv6 = list(all_vrps.vrp_records(published, IPV6_WIDTH))
        self._keys, self._providers = all_vrps.router_keys(published), all_vrps.providers(published)
        of_others = {row.not_after for rows in (self._keys, self._providers) for row in rows}
        of_vrps = (part.expiries for part in self._ipv4 + self._ipv6)
        self._expiries = array("q", sorted(of_others.union(*of_vrps)))

    def is_of(self, published: Published) -> bool:
        return (published.run, published.database) == (self.run, self._database)

    def expiries_before(self, now: int) -> int:
        """The table stays the same while this number does."""
        return bisect_left(self._expiries, now)

    def aspas(self, now: int) -> list[Aspa]:
        rows = (row for row in self._providers if row.not_after >= now)
        return list(united_aspas(rows, self.run.most_providers))

    def table(self, now: int) -> Table:
        return Table(
            Prefixes(Type.IPV4_PREFIX, tuple(_unexpired(part, now) for part in self._ipv4)),
            Prefixes(Type.IPV6_PREFIX, tuple(_unexpired(part, now) for part in self._ipv6)),
            other_records((row for row in self._keys if row.not_after >= now), self.aspas(now)),
        )


def _unexpired(part: VrpRecords, now: int) -> bytes:
    fields, expiries = part
    if min(expiries) >= now:
        return fields
    size = len(fields) // len(expiries)
    starts = (place * size for place, expires in enumerate(expiries) if expires >= now)
    return b"".join([fields[start : start + size] for start in starts])
