"""The lists that only the web pages show."""

from collections import Counter
from collections.abc import Iterable, Iterator

from sqlalchemy import bindparam, column, func, select, text, union

from rpvalidator.model.payloads import Vrp
from rpvalidator.store import schema
from rpvalidator.store.result import provenance, served_payloads
from rpvalidator.store.result.history import CHANGES, Change
from rpvalidator.store.result.provenance import POINTS, PublishedPoint, bound_rows
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection

_ENDING = (
    select(table.c.not_after, table.c.file_id).where(
        table.c.point_id == bindparam("point"), table.c.not_after <= bindparam("horizon")
    )
    for table in (schema.point_vrps, schema.point_router_keys, schema.point_providers)
)
_OBJECTS_ENDING = union(*_ENDING).order_by("not_after", "file_id").limit(bindparam("most"))


def changes(published: Published, run_id: int) -> Iterator[Change]:
    """For each kind of payload, the losses come first."""
    as_written = CHANGES.order_by(None).order_by(column("rowid"))
    return map(Change._make, published.rows(as_written.where(schema.changes.c.run_id == run_id)))


def other_changes(published: Published, run_ids: Iterable[int]) -> Counter[tuple[int, bool]]:
    """How many router keys and providers each run gained (True) and lost. It counts its VRPs."""
    change = schema.changes.c
    counts = (
        select(change.run_id, change.gained, func.count().label("size"))
        .where(change.run_id.in_(list(run_ids)), change.kind != "vrp")
        .group_by(change.run_id, change.gained)
    )
    return Counter({(row.run_id, row.gained): row.size for row in published.rows(counts)})


def points_ending(published: Published, horizon: int) -> Iterator[PublishedPoint]:
    """The usable points at which something may expire by `horizon`, soonest first.

    Nothing at a point expires earlier than a second before its certificate or its result ends.
    """
    point = schema.points.c
    end = func.min(point.until, point.not_after)
    is_usable = text("usable")  # not `usable = 1`, or `points_by_end` would go unused
    ending = POINTS.where(is_usable, end <= horizon + 1).order_by(end, point.id)
    return provenance.points(published, ending)


def objects_ending(
    published: Published, point_id: int, horizon: int, most: int
) -> list[tuple[int, int]]:
    """The notAfter and file id of the point's first objects with payloads to end by `horizon`."""
    rows = bound_rows(published, _OBJECTS_ENDING, point=point_id, horizon=horizon, most=most)
    return list(map(tuple, rows))


def vrps_after(published: Published, selection: Selection, most: int) -> tuple[int, Iterator[Vrp]]:
    """Skips up to `most` VRPs. Gives their number and the rest. SQLite skips far more quickly."""
    vrp = schema.stated_vrps.c
    key = vrp["packed", "max_length", "asn"]
    chosen = (text(each.of_vrps("stated_vrps")) for each in (published.selection, selection))
    keys = select(*key).where(vrp.expires >= published.now, *chosen).group_by(*key)
    if first := published.rows(keys.order_by(*key).offset(most).limit(1)).first():
        from_there = "(packed, max_length, asn) >= (?, ?, ?)"
        return most, served_payloads.selected_vrps(published, selection, from_there, *first)
    return published.rows(select(func.count()).select_from(keys.subquery())).scalar_one(), iter(())
