"""Finding the unused files, the CAs in trouble, the signed prefix lists and the known hosts.

No payload leads to these files, so whoever asks about them must decode them all.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from sqlalchemy import exists, func, or_, select

from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Status
from rpvalidator.model.text import suggestion
from rpvalidator.store import schema
from rpvalidator.store.result import listings, provenance
from rpvalidator.store.result.provenance import POINTS, PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published

_point, _status, _finding = schema.points.c, schema.file_statuses.c, schema.findings.c
_file, _directory, _repository = schema.files.c, schema.directories.c, schema.repositories.c
_IS_VALID = _status.status == Status.VALID.value


def unused_file_ids(published: Published) -> dict[str, list[int]]:
    """The files that no point made valid, by their extension, such as `.roa`.

    A file can lie unused at a point that was not all valid, in a directory that has changed since
    it was judged, and in a directory that no point reads from any repository.
    """
    has_doubts = or_(
        _point.version != _directory.version,
        ~_point.usable,
        _point.invalid_files + _point.ignored_files > 0,
        _point.id.in_(select(_finding.point_id).where(_finding.severity != "notice")),
    )
    of_its_points = (
        select(func.max((_point.directory_id == _directory.id) & has_doubts))
        .where(_point.directory == _directory.uri, _point.dormant_since.is_(None))
        .where(_point.directory_id != 0)
        .scalar_subquery()
    )
    doubtful = (
        select(_directory.id, _directory.uri).where(func.ifnull(of_its_points, 1) == 1).cte().c
    )
    points_there = select(_point.id).where(_point.directory.in_(select(doubtful.uri)))
    used = select(_status.file_id).where(_status.point_id.in_(points_there), _IS_VALID)
    is_pending = exists().where(
        _directory.id == _file.directory_id,
        _repository.id == _directory.repository_id,
        _repository.pending_from <= _file.id,
    )
    extension = func.substr(_file.name, -4)
    unused = select(extension, func.json_group_array(_file.id)).where(
        _file.directory_id.in_(select(doubtful.id)), _file.id.not_in(used), ~is_pending
    )
    rows = map(tuple, published.rows(unused.group_by(extension)))
    return defaultdict(list, {name: json.loads(ids) for name, ids in rows})


def departed_points(published: Published) -> Iterator[tuple[PublishedPoint, list[int]]]:
    """The CAs that left the tree with no invalid file. Each has the ids of the files it used."""
    memory = schema.point_memories.c
    found = select(*_point[PublishedPoint._fields], provenance.ids_in_use(published)).where(
        memory.point_id == _point.id, _point.dormant_since.is_not(None), _point.invalid_files == 0
    )
    for *point, ids in map(tuple, published.rows(found)):
        yield PublishedPoint._make(point), json.loads(ids or "[]")


def valid_prefix_lists(published: Published) -> Iterator[StoredFile]:
    ids = select(_status.file_id).where(_status.name.op("GLOB")("*.spl"), _IS_VALID)
    return provenance.stored_files(published, published.rows(ids).scalars())


def troubled_points(published: Published) -> list[PublishedPoint]:
    """The CAs with a faulty manifest, CRL or repository. Their ROAs may be missing."""
    failed = select(schema.fetches.c.uri).where(schema.fetches.c.state == "failed")
    unfetched = select(_directory.id).where(
        _directory.repository_id.in_(select(_repository.id).where(_repository.uri.in_(failed)))
    )
    is_troubled = or_(
        ~_point.usable,
        _point.id.in_(select(_finding.point_id).where(_finding.severity == "warning")),
        _point.notify.in_(failed),
        _point.directory_id.in_(unfetched),
    )
    return list(provenance.points(published, POINTS.where(is_troubled)))


def known_host(published: Published, text: str) -> str:
    """The host in a user's text. Refuses one that has no repository, CA or finding, so that a
    typing error does not look like a clean answer."""
    host = uri.host_named(text)
    known = {uri.host(each.uri) for each in listings.fetches(published)} - {""}
    if host in known:  # the usual case, for which no finding has to be read
        return host
    past = (each.finding for each in listings.past_findings(published))
    findings = chain(listings.findings(published), past)
    addresses = (address for each in findings for address in (each.uri, each.repository or ""))
    known |= set(map(uri.host, addresses)) - {""}
    if host not in known and not repositories_of_cas_at(published, host):
        remedy = suggestion(host, known) or "`rpvalidator status` lists them"
        raise InputError(f"the last run found no repository at {text!r}; {remedy}")
    return host


def repositories_of_cas_at(published: Published, host: str) -> set[str]:
    """Of the CAs whose directory is on this host. Their RRDP server may have another name."""
    near = POINTS.where(_point.directory.contains(host, autoescape=True))
    points = provenance.points(published, near)
    return {each.repository for each in points if uri.host(each.directory) == host}
