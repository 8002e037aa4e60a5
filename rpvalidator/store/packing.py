"""Reclaiming the space that replaced files leave, in place and a little at a time.

A replaced manifest leaves a hole among files that stay, and no new row fills it. When the holes
add up, a pass packs the files, one slice for each call. The pass goes from the newest file to the
oldest, so new files cannot prolong it.

`PRAGMA user_version` holds the state. Above zero, it is the pages in use for each 100 MB of objects
when the database was last packed. Below zero, it is how far the pass has come.
"""

from itertools import pairwise
from typing import NamedTuple

from rpvalidator.store.connection import Connection

_PAGES_WORTH_PACKING = 1000
_MOST_SLACK = 1.1  # over the size when last packed
_MOST_FREE = 1 / 16  # of the pages; new files soon fill a smaller share

_SLICE_BYTES = 1 << 20
_HURRY_ABOVE = 1.7  # times the objects' size; a fresh database is about 1.5
_SLICES_IN_A_HURRY = 4
_ROW_BYTES = 100  # beside the content
_LARGEST_STATE = 2**31 - 1


class _Usage(NamedTuple):
    page_size: int
    pages: int
    free: int
    object_bytes: int

    @classmethod
    def of(cls, driver: Connection) -> "_Usage":
        pages = (_pragma(driver, each) for each in ("page_size", "page_count", "freelist_count"))
        (held,) = driver.execute("SELECT total(byte_count) FROM repositories").fetchone()
        return cls._make((*pages, max(int(held), 1)))

    @property
    def size(self) -> int:
        return min((self.pages - self.free) * 10**8 // self.object_bytes + 1, _LARGEST_STATE)


def pack(driver: Connection) -> None:
    """Call outside a transaction. File ids are kept, and a failure or a kill loses nothing."""
    usage = _Usage.of(driver)
    in_a_hurry = usage.pages * usage.page_size > _HURRY_ABOVE * usage.object_bytes
    budget = _SLICE_BYTES * (_SLICES_IN_A_HURRY if in_a_hurry else 1)
    if usage.free > usage.pages * _MOST_FREE:
        # Unlike `execute`, this runs the pragma to its end.
        driver.executescript(f"PRAGMA incremental_vacuum({budget // usage.page_size})")
        return
    if usage.pages - usage.free < _PAGES_WORTH_PACKING:
        return

    state = _pragma(driver, "user_version")
    if state == 0 or usage.size < state * 0.98:
        _save_state(driver, usage.size)
    elif state < 0 or usage.size > state * _MOST_SLACK:
        driver.execute("BEGIN IMMEDIATE")
        with driver:
            _pack_slice(driver, -state if state < 0 else _LARGEST_STATE, budget, usage.page_size)


def _pack_slice(driver: Connection, place: int, budget: int, page_size: int) -> None:
    """Pack the slice of files below `place`, a file id that is scaled down to fit the state."""
    (highest,) = driver.execute("SELECT ifnull(max(id), 0) FROM files").fetchone()
    unit = highest // _LARGEST_STATE + 1
    below = "SELECT id, length(content) FROM files WHERE id < ? ORDER BY id DESC"
    rows, first = driver.execute(below, (place * unit,)), 0
    for file_id, length in rows:
        budget -= min(length, page_size) + _ROW_BYTES
        if budget < 0:
            first = file_id // unit
            break
    rows.close()
    _close_holes(driver, first * unit, place * unit, page_size)
    _save_state(driver, -first or _Usage.of(driver).size)


def _close_holes(driver: Connection, first: int, end: int, page_size: int) -> None:
    """SQLite merges pages only when a deletion finds one nearly empty.

    So the files are emptied, a row is put into each hole and deleted, and the files are filled
    again in order. Deleting the files themselves would also write a page of the index for each.
    """
    among = "id >= ? AND id < ?"
    ids = [row[0] for row in driver.execute(f"SELECT id FROM files WHERE {among}", (first, end))]
    holes = [(before + 1,) for before, after in pairwise(sorted(ids)) if after > before + 1]
    if len(holes) * 50 <= len(ids):
        return
    small, values = f"{among} AND length(content) < ?", (first, end, page_size)
    contents = driver.execute(
        f"SELECT content, id FROM files WHERE {small} ORDER BY id", values
    ).fetchall()
    # One row at a time, since a statement that changes many keeps a journal in /var/tmp.
    fill = "UPDATE files SET content = ? WHERE id = ?"
    driver.executemany(fill, ((b"", file_id) for _, file_id in contents))
    for hole in holes:
        driver.execute(
            "INSERT INTO files (id, directory_id, retired, name, sha256, content) "
            "VALUES (?, 0, 0, '', x'', x'')",
            hole,
        )
        driver.execute("DELETE FROM files WHERE id = ?", hole)
    driver.executemany(fill, contents)


def _pragma(driver: Connection, name: str) -> int:
    return int(driver.execute(f"PRAGMA {name}").fetchone()[0])


def _save_state(driver: Connection, state: int) -> None:
    driver.execute(f"PRAGMA user_version = {state}")
