"""Keeping each CA within its share of the history, and of the files that only we still hold."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping

from sqlalchemy import Column, ColumnElement, Table, case, func, select
from sqlalchemy.dialects.sqlite import insert

from rpvalidator.model import uri
from rpvalidator.model.limits import Limits
from rpvalidator.model.shares import fair_shares
from rpvalidator.store import schema
from rpvalidator.store.cache.cleaning import MEMORIES_NEAR_RETIRED_FILES, RETIRED_FILES
from rpvalidator.store.cache.encoding import decode_memory, encode_memory
from rpvalidator.store.connection import Connection
from rpvalidator.store.result.history import OTHER_CAS
from rpvalidator.store.result.past import Why
from rpvalidator.store.run_history import note_blank
from rpvalidator.store.schema import changes, files, history_gaps, history_sizes, points
from rpvalidator.store.statements import among, compiled, replacing, slot, taking
from rpvalidator.validation.cache_interface import Memory

_MOST_GAPS = 1000  # further CAs are recorded together, or the record itself would have no bound
# With its row and its index entry.
_FILE_SIZE = func.length(files.c.content) + 2 * func.length(files.c.name) + 100
_PARENT = compiled(select(points.c.parent_id).where(points.c.id == slot(1), points.c.parent_id > 0))
_DIRECTORY = compiled(select(points.c.directory).where(points.c.id == slot(1)))
# A renewal's lapses are charged to the next run, so one run may be charged several times.
_CHARGE = taking(
    insert(history_sizes).on_conflict_do_update(
        index_elements=["lineage", "run_id"], set_={"size": history_sizes.c.size + slot(3)}
    ),
    *("run_id", "lineage", "size"),
)


def make_room_in_history(
    connection: Connection, run_id: int, at: int, sizes: Mapping[int, int], limits: Limits
) -> set[int]:
    """Charge each point for its changes in this run. A CA over its share loses its oldest changes.

    Returns the points whose changes in this run do not fit either.
    """
    if not sizes:
        return set()
    run, charge = connection.run, history_sizes.c
    oldest = select(func.min(schema.runs.c.id)).scalar_subquery()
    run(history_sizes.delete().where(charge.run_id < oldest))
    run(history_gaps.delete().where(history_gaps.c.last_run < oldest))
    new = {json.dumps(lineage_of(connection, point_id)): size for point_id, size in sizes.items()}
    connection.executemany(_CHARGE, ((run_id, *each) for each in new.items()))

    dropped = defaultdict[int, list[int]](list)  # points, by run
    room = limits.history_bytes, limits.point_history_bytes
    for lineage, each_run in trim_to_shares(connection, charge.run_id, new, *room):
        dropped[each_run].append(json.loads(lineage)[-1])
    for each_run, point_ids in dropped.items():
        _drop_changes(connection, each_run, point_ids)
    if unwritten := dropped.get(run_id, []):
        note_blank(connection, 0, at - 1, Why.THINNED)
        found = [connection.execute(_DIRECTORY, (each,)).fetchone() for each in unwritten]
        note_gaps(connection, run_id, run_id, (row and row[0] for row in found))
    return set(unwritten)


def _drop_changes(connection: Connection, run_id: int, point_ids: list[int]) -> None:
    """Without these points' rows of one run, no earlier instant has an answer."""
    run = connection.run

    def theirs(table: Table) -> ColumnElement[bool]:
        return (table.c.run_id == run_id) & among(table.c.point_id, point_ids)

    for table in schema.PAST_TABLES:
        if at := run(select(func.max(table.c.at)).where(theirs(table))).scalar():
            note_blank(connection, 0, at - 1, Why.THINNED)
            run(table.delete().where(theirs(table)))
    sources = select(func.min(changes.c.uri)).where(theirs(changes)).group_by(changes.c.point_id)
    note_gaps(connection, run_id, run_id, run(sources).scalars().all())
    run(changes.delete().where(theirs(changes)))


def trim_to_shares(
    connection: Connection, age: Column[int], grown: Iterable[str], room: int, most_for_one: int
) -> list[tuple[str, int]]:
    """Each lineage that is over its share loses its oldest rows. Returns their lineage and age.

    `age` is a column of a table that also has `lineage` and `size`.
    """
    run, row = connection.run, age.table.c
    totals = select(row.lineage, func.sum(row.size)).group_by(row.lineage)
    if run(select(func.total(row.size))).scalar_one() <= room:
        totals = totals.where(among(row.lineage, grown))  # no other can be over its share
    used = {tuple(json.loads(lineage)): size for lineage, size in run(totals)}
    shares = fair_shares({each: min(size, most_for_one) for each, size in used.items()}, room)

    with_newer = func.sum(row.size).over(order_by=age.desc()).label("size")
    theirs = select(row.lineage, age, with_newer).where(row.lineage == slot(1)).subquery().c
    beyond = compiled(select(theirs.lineage, theirs[age.name]).where(theirs.size > slot(2)))
    over = ((json.dumps(each), share) for each, share in shares.items() if used[each] > share)
    dropped = [found for each in over for found in connection.execute(beyond, each)]
    deletion = age.table.delete().where(row.lineage == slot(1), age == slot(2))
    connection.executemany(compiled(deletion), dropped)
    return dropped


def note_gaps(
    connection: Connection, first: int, last: int, sources: Iterable[str | None] = (None,)
) -> None:
    """These runs have lost changes. A source is a URI in a CA's directory, or None for any CA."""
    gap = history_gaps.c
    has_room = select(func.count()).select_from(history_gaps).scalar_subquery() < _MOST_GAPS
    directory = case((has_room | slot(1).in_(select(gap.directory)), slot(1)), else_=OTHER_CAS)
    wider = {"first_run": func.min(gap.first_run, first), "last_run": func.max(gap.last_run, last)}
    noting = insert(history_gaps).values(directory=directory, first_run=first, last_run=last)
    connection.executemany(
        compiled(noting.on_conflict_do_update(index_elements=[gap.directory], set_=wider)),
        ((uri.split_file(source)[0] if source else OTHER_CAS,) for source in sources),
    )


def give_up_copies(connection: Connection, limits: Limits) -> set[int]:
    """A point forgets the files of its copies if it holds more than its share of retired files.

    It still knows its manifest's number and dates. Returns those points.
    """
    run = connection.run
    total = run(RETIRED_FILES.with_only_columns(func.total(_FILE_SIZE))).scalar_one()
    if total <= limits.retired_bytes:
        return set()
    sizes = dict[int, int](run(RETIRED_FILES.add_columns(_FILE_SIZE)).all())
    held, emptied = {}, {}
    for point_id, text in run(MEMORIES_NEAR_RETIRED_FILES):
        memory = decode_memory(text)
        held[lineage_of(connection, point_id)] = sum(sizes.get(each, 0) for each in memory.file_ids)
        emptied[point_id] = Memory(memory.latest and memory.latest._replace(file_ids=()))
    shares = fair_shares(held, limits.retired_bytes)
    over = {lineage[-1] for lineage, size in held.items() if size > shares[lineage]}
    connection.executemany(
        taking(replacing(schema.point_memories), "point_id", "memory"),
        ((point_id, encode_memory(emptied[point_id])) for point_id in over),
    )
    run(points.update().where(among(points.c.id, over)).values(until=0))
    return over


def lineage_of(connection: Connection, point_id: int) -> tuple[int, ...]:
    """The ids of the points from its trust anchor down."""
    ids = [point_id]
    # A departed point's parent may be forgotten, and its id given to another point.
    while (row := connection.execute(_PARENT, ids[:1]).fetchone()) and row[0] not in ids:
        ids.insert(0, row[0])
    return tuple(ids)
