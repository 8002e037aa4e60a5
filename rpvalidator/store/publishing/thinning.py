"""Keeping each CA within its share of the history, and of the files that only we still hold."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping

from rpvalidator.model import uri
from rpvalidator.model.limits import Limits
from rpvalidator.model.shares import fair_shares
from rpvalidator.store.cache.encoding import decode_memory, encode_memory
from rpvalidator.store.connection import AMONG, Connection
from rpvalidator.store.result.history import OTHER_CAS
from rpvalidator.validation.files import Memory

_MOST_GAPS = 1000  # further CAs are recorded together, or the record itself would have no bound
_RETIRED = "FROM files INDEXED BY files_retired WHERE retired"
_FILE_SIZE = "length(content) + 2 * length(name) + 100"  # with its row and its index entry

_Ids = tuple[int, ...]  # of the points from a trust anchor down


def make_room_in_history(
    connection: Connection, run_id: int, sizes: Mapping[int, int], limits: Limits
) -> set[int]:
    """Charge each point for its changes in this run. A CA over its share loses its oldest changes.

    Returns the points whose changes in this run do not fit either.
    """
    execute, oldest = connection.execute, "(SELECT min(id) FROM runs)"
    execute(f"DELETE FROM history_sizes WHERE run_id < {oldest}")
    execute(f"DELETE FROM history_gaps WHERE last_run < {oldest}")
    new = {json.dumps(_lineage(connection, point_id)): size for point_id, size in sizes.items()}
    connection.executemany(f"INSERT INTO history_sizes VALUES (?, {run_id}, ?)", new.items())

    totals = "SELECT lineage, sum(size) FROM history_sizes {} GROUP BY 1"
    if execute("SELECT total(size) FROM history_sizes").fetchone()[0] > limits.history_bytes:
        rows = execute(totals.format(""))
    else:  # only the CAs that have just changed can be over their share
        rows = execute(totals.format(f"WHERE lineage {AMONG}"), (json.dumps(list(new)),))
    used = {tuple(json.loads(lineage)): size for lineage, size in rows}
    wanted = {lineage: min(size, limits.point_history_bytes) for lineage, size in used.items()}

    dropped = defaultdict[int, list[int]](list)  # points, by run
    for lineage, share in fair_shares(wanted, limits.history_bytes).items():
        if used[lineage] > share:
            for each_run in _give_up_oldest(connection, lineage, used[lineage] - share):
                dropped[each_run].append(lineage[-1])
    unwritten = dropped.pop(run_id, [])
    for each_run, point_ids in dropped.items():
        theirs = f"FROM changes WHERE run_id = {each_run} AND point_id {AMONG}"
        chosen = (json.dumps(point_ids),)
        sources = execute(f"SELECT min(uri) {theirs} GROUP BY point_id", chosen).fetchall()
        _note_gaps(connection, each_run, (each for (each,) in sources))
        execute(f"DELETE {theirs}", chosen)
    directories = "SELECT directory FROM json_each(?) LEFT JOIN points ON points.id = value"
    sources = execute(directories, (json.dumps(unwritten),)).fetchall()
    _note_gaps(connection, run_id, (each for (each,) in sources))
    return set(unwritten)


def _give_up_oldest(connection: Connection, lineage: _Ids, excess: int) -> list[int]:
    """The runs in which the CA loses its changes."""
    theirs, key = "FROM history_sizes WHERE lineage = ?", json.dumps(lineage)
    runs = []
    for run_id, size in connection.execute(f"SELECT run_id, size {theirs} ORDER BY 1", (key,)):
        if excess > 0:
            runs.append(run_id)
        excess -= size
    connection.execute(f"DELETE {theirs} AND run_id <= ?", (key, runs[-1]))
    return runs


def _note_gaps(connection: Connection, run_id: int, sources: Iterable[str | None]) -> None:
    """Each source is a URI in a CA's directory, or None for the local exceptions."""
    for source in sources:
        connection.execute(
            f"""INSERT INTO history_gaps VALUES (
                CASE WHEN (SELECT count(*) FROM history_gaps) < {_MOST_GAPS}
                    OR ?1 IN (SELECT directory FROM history_gaps) THEN ?1 ELSE ?2 END, ?3, ?3)
            ON CONFLICT (directory) DO UPDATE
                SET first_run = min(first_run, ?3), last_run = max(last_run, ?3)""",
            (uri.split_file(source)[0] if source else OTHER_CAS, OTHER_CAS, run_id),
        )


def give_up_copies(connection: Connection, limits: Limits) -> set[int]:
    """A point forgets the files of its copies if it holds more than its share of retired files.

    It still knows its manifest's number and dates. Returns those points.
    """
    execute = connection.execute
    if execute(f"SELECT total({_FILE_SIZE}) {_RETIRED}").fetchone()[0] <= limits.retired_bytes:
        return set()
    sizes = dict(execute(f"SELECT id, {_FILE_SIZE} {_RETIRED}"))
    memories = execute(
        "SELECT id, memory FROM point_memories JOIN points ON id = point_id WHERE directory IN "
        f"(SELECT uri FROM directories WHERE id IN (SELECT directory_id {_RETIRED}))"
    )
    held, emptied = {}, {}
    for point_id, text in memories:
        memory = decode_memory(text)
        held[_lineage(connection, point_id)] = sum(sizes.get(each, 0) for each in memory.file_ids)
        emptied[point_id] = Memory(memory.latest and memory.latest._replace(file_ids=()))
    shares = fair_shares(held, limits.retired_bytes)
    over = {lineage[-1] for lineage, size in held.items() if size > shares[lineage]}
    connection.executemany(
        "REPLACE INTO point_memories VALUES (?,?)",
        ((point_id, encode_memory(emptied[point_id])) for point_id in over),
    )
    execute(f"UPDATE points SET until = 0 WHERE id {AMONG}", (json.dumps(list(over)),))
    return over


def _lineage(connection: Connection, point_id: int) -> _Ids:
    ids = [point_id]
    parent_of = "SELECT parent_id FROM points WHERE id = ? AND parent_id"
    # A departed point's parent may be forgotten, and its id given to another point.
    while (row := connection.execute(parent_of, ids[:1]).fetchone()) and row[0] not in ids:
        ids.insert(0, row[0])
    return tuple(ids)
