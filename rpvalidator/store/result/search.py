"""Finding the unused files, CAs in trouble and signed prefix lists that may concern a question.

A file is found by its keys, which `explain/search_keys.py` defines. A file that has no keys yet is
found by every search. So an index that is behind makes an answer slower, and never wrong.
"""

import json
from collections.abc import Collection, Iterable, Iterator

from rpvalidator.store.connection import AMONG
from rpvalidator.store.result.provenance import FILES, POINTS, PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published

KeyRange = tuple[bytes, bytes]
"""The lowest and the highest key."""

# A file can lie unused at a point that was not all valid, in a directory that has changed since it
# was judged, and in a directory that no point reads from any repository.
UNUSED_IN_CHANGED_DIRECTORIES = """
    WITH doubtful AS (
        SELECT id, uri, repository_id FROM changed_directories CROSS JOIN directories USING (id)
        WHERE ifnull((
            SELECT max(directory_id = directories.id AND (
                points.version != directories.version
                OR NOT usable OR invalid_files OR ignored_files
                OR EXISTS (SELECT 1 FROM findings
                           WHERE point_id = points.id AND severity != 'notice')))
            FROM points WHERE directory = directories.uri AND dormant_since IS NULL AND directory_id
        ), 1))
    SELECT files.id, directory_id FROM doubtful CROSS JOIN files ON directory_id = doubtful.id
    WHERE NOT EXISTS (SELECT 1 FROM repositories
                      WHERE id = doubtful.repository_id AND pending_from <= files.id)
    AND files.id NOT IN (
        SELECT file_id FROM points CROSS JOIN file_statuses ON point_id = points.id
        WHERE directory IN (SELECT uri FROM doubtful) AND status = 'valid')"""

FAILED_FETCHES = "SELECT uri FROM fetches WHERE state = 'failed'"
IS_TROUBLED = f"""(
    NOT usable OR points.id IN (SELECT point_id FROM findings WHERE severity = 'warning')
    OR notify IN ({FAILED_FETCHES})
    OR points.directory_id IN (SELECT id FROM directories WHERE repository_id IN
                                  (SELECT id FROM repositories WHERE uri IN ({FAILED_FETCHES}))))"""
CERTIFICATE_OF_POINT = (
    "(SELECT file_id FROM file_statuses WHERE point_id = parent_id AND name = points.name)"
)
_UNUSED = "SELECT file_id FROM searched_files WHERE is_unused"
_WITHOUT_KEYS = f"""{_UNUSED} AND NOT has_keys UNION ALL
    SELECT id FROM ({UNUSED_IN_CHANGED_DIRECTORIES})
    WHERE NOT EXISTS (SELECT 1 FROM searched_files WHERE file_id = id AND is_unused)"""
# A list stays in the index while any copy holds it, even after the points have left that copy.
_VALID_LISTS = """
    SELECT files.id FROM files CROSS JOIN directories ON directory_id = directories.id
    WHERE files.id IN (SELECT file_id FROM searched_files WHERE NOT has_keys
                       UNION ALL SELECT value FROM json_each(?))
    AND files.name GLOB '*.spl' AND EXISTS (
        SELECT 1 FROM points CROSS JOIN file_statuses AS verdicts ON point_id = points.id
        WHERE directory = uri AND verdicts.name = files.name AND file_id = files.id)"""


def unused_files(
    published: Published, extensions: Collection[str], keys: Iterable[KeyRange] | None = None
) -> Iterator[StoredFile]:
    """The files of these types that no path made valid. With `keys`, those that may have one."""
    yield from unused_with_keys(published, extensions, keys)
    yield from unused_without_keys(published, extensions)


def unused_with_keys(
    published: Published, extensions: Collection[str], keys: Iterable[KeyRange] | None
) -> Iterator[StoredFile]:
    if keys is None:
        return _files(published, extensions, f"{_UNUSED} AND has_keys")
    found = _files_with(published, keys)
    return _files(published, extensions, f"{_UNUSED} AND file_id {AMONG}", found)


def unused_without_keys(published: Published, extensions: Collection[str]) -> Iterator[StoredFile]:
    return _files(published, extensions, _WITHOUT_KEYS)


def prefix_lists(published: Published, keys: Iterable[KeyRange]) -> Iterator[StoredFile]:
    """Those that may have one of the keys, whether unused or valid."""
    found = _files_with(published, keys)
    ids = f"{_WITHOUT_KEYS} UNION ALL {_UNUSED} AND file_id {AMONG} UNION ALL {_VALID_LISTS}"
    return _files(published, [".spl"], ids, found, found)


def _files(
    published: Published, extensions: Collection[str], ids: str, *values: object
) -> Iterator[StoredFile]:
    query = f"{FILES} WHERE substr(name, -4) {AMONG} AND files.id IN ({ids})"
    return map(StoredFile._make, published.query(query, json.dumps(list(extensions)), *values))


def troubled_points(
    published: Published, keys: Iterable[KeyRange] | None = None
) -> list[PublishedPoint]:
    """The CAs with a faulty manifest, CRL or repository. Their ROAs may be missing.

    With `keys`, those whose resources may have one.
    """
    query, found = f"{POINTS} AND {IS_TROUBLED}", []
    if keys is not None:
        query += f""" AND (inherits OR NOT EXISTS (SELECT 1 FROM searched_files
            WHERE file_id = {CERTIFICATE_OF_POINT} AND has_keys AND file_id NOT {AMONG}))"""
        found = [_files_with(published, keys)]
    return list(map(PublishedPoint._make, published.query(query, *found)))


def _files_with(published: Published, keys: Iterable[KeyRange]) -> str:
    query = "SELECT file_id FROM search_keys WHERE key BETWEEN ? AND ?"
    return json.dumps([file_id for each in keys for (file_id,) in published.query(query, *each)])
