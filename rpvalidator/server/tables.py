"""The routers' table, from a published result."""

from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix
from rpvalidator.rtr import records
from rpvalidator.rtr.pdu import Type
from rpvalidator.rtr.table import Prefixes, Table
from rpvalidator.store import bulk, history, payloads
from rpvalidator.store.published import Published
from rpvalidator.store.records import Run
from rpvalidator.store.runs import recent_runs

_MOST_AMENDMENTS = 5000  # beyond this, reading everything is as quick


def read_table(published: Published) -> Table:
    return _with_the_rest(
        published,
        Prefixes.of(Type.IPV4_PREFIX, bulk.packed_vrps(published, IPV4_WIDTH)),
        Prefixes.of(Type.IPV6_PREFIX, bulk.packed_vrps(published, IPV6_WIDTH)),
    )


def amend_table(table: Table, its_run: Run, published: Published) -> Table | None:
    """The next run's table, from the record of its changes; None if that cannot give it.

    The record does not tell of expiry or renewal. So it serves only if every VRP of both runs is
    accounted for, and the VRPs that stay keep the expiries they had.
    """
    run = published.run
    if (
        recent_runs(published.connection, 2) != [run, its_run]
        or table.counts()[0] != its_run.counts.vrps
        or run.vrps_gained + run.vrps_lost > _MOST_AMENDMENTS
    ):
        return None
    changes: dict[bytes, int | None] = {}
    for change in history.net_changes(published, its_run.id, run.id):
        if change.prefix is not None and change.max_length is not None:
            prefix = Prefix.parse(change.prefix)
            covering = payloads.vrps(published, change.asn, prefix) if change.gained else ()
            expiries = {(vrp.prefix, vrp.max_length): vrp.expires for vrp in covering}
            record = records.of_vrp(prefix, change.max_length, change.asn)
            changes[record] = expiries.get((change.prefix, change.max_length))
    amended = _with_the_rest(published, table.ipv4.amended(changes), table.ipv6.amended(changes))
    return amended if amended.counts()[0] == run.counts.vrps else None


def _with_the_rest(published: Published, ipv4: Prefixes, ipv6: Prefixes) -> Table:
    return Table.of(ipv4, ipv6, payloads.router_keys(published), payloads.aspas(published))
