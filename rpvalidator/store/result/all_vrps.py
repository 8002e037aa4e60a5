"""All payloads, expired or not, for a server that holds them and outlives their expiry."""

import json
import sys
from array import array
from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

from sqlalchemy import bindparam, func, select

from rpvalidator.model.payloads import ProviderRow, RouterKeyRow
from rpvalidator.model.times import NEVER
from rpvalidator.store.result.published import Published
from rpvalidator.store.schema import stated_providers, stated_router_keys, stated_vrps

_ROWS_AT_ONCE = 2048

_vrp = stated_vrps.c
_WITHIN = _vrp.packed >= bindparam("start"), _vrp.packed < bindparam("end")
# Fetching a row at a time is slower, and would wait for the server's other threads at each row.
_COLUMNS = select(
    func.group_concat(func.hex(_vrp.packed), ""),
    *map(func.json_group_array, (_vrp.max_length, _vrp.asn, _vrp.expires)),
).where(*_WITHIN)


class VrpRecords(NamedTuple):
    """Distinct VRPs of one family in ascending order, each with its latest expiry."""

    fields: bytes  # for each: address, maxLength, prefix length and AS, big-endian
    expiries: "array[int]"


def vrp_records(published: Published, width: int) -> Iterator[VrpRecords]:
    """The VRPs of one address stay together, since a record has maxLength before the length."""
    run, start, last = published.connection.run, bytes([width]), bytes([width + 1])
    later = select(_vrp.packed).where(*_WITHIN).order_by(_vrp.packed).offset(_ROWS_AT_ONCE).limit(1)
    while start != last:
        packed = run(later, {"start": start, "end": last}).scalar()
        end = packed[:-1] + b"\xff" if packed else last
        texts = list(run(_COLUMNS, {"start": start, "end": end}).one())
        if texts[0]:
            yield _records(bytes.fromhex(texts[0]), *map(json.loads, texts[1:]))
        start = end


def _records(
    packed: bytes, max_lengths: list[int], asns: list[int], expiries: list[int]
) -> VrpRecords:
    big_endian = array("I", asns)
    if sys.byteorder == "little":
        big_endian.byteswap()
    step, asn_bytes = len(packed) // len(asns), big_endian.tobytes()
    *address, length = (packed[place::step] for place in range(1, step))
    columns = (*address, bytes(max_lengths), length, *(asn_bytes[place::4] for place in range(4)))
    size, woven = len(columns), bytearray(len(columns) * len(asns))
    for place, column in enumerate(columns):
        woven[place::size] = column
    fields = bytes(woven)
    records = [fields[start : start + size] for start in range(0, len(fields), size)]
    latest = dict(sorted(zip(records, expiries, strict=True)))
    return VrpRecords(b"".join(latest), array("q", latest.values()))


def router_keys(published: Published) -> list[RouterKeyRow]:
    """Here and in `providers`, a row's `not_after` is its expiry."""
    row = stated_router_keys.c
    query = select(row.asn, row.ski, row.public_key, row.expires)
    return list(starmap(RouterKeyRow, published.rows(query)))


def providers(published: Published) -> list[ProviderRow]:
    row = stated_providers.c
    query = select(row.customer, row.provider, row.expires)
    return sorted(starmap(ProviderRow, published.rows(query)))


def next_expiry(published: Published) -> int:
    """The last instant at which the payloads are sure to be what they are now."""
    ends = (view.c.expires for view in (stated_vrps, stated_router_keys, stated_providers))
    found = (published.rows(select(func.min(end)).where(end >= published.now)) for end in ends)
    return min(each.scalar() or NEVER for each in found)
