"""Each payload with the objects that state it, and the dates of those objects and their paths.

The result holds no notBefore, so that is read from the certificates in the cache.
"""

from collections.abc import Iterator
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, TableClause, select, text

from rpvalidator.model.times import NEVER
from rpvalidator.objects.validity_start import not_before
from rpvalidator.store import schema
from rpvalidator.store.payload_kinds import ASSERTING_POINT
from rpvalidator.store.result import provenance, served_payloads
from rpvalidator.store.result.published import Published

_PAYLOADS_AT_ONCE = 4096  # their files are read together. The prefixes of a ROA are usually near

_point, _status, _file = schema.points.c, schema.file_statuses.c, schema.files.c
_CERTIFICATE = select(_file.content).where(
    _status.point_id == _point.parent_id, _status.name == _point.name, _file.id == _status.file_id
)
_POINTS = select(_point.id, _point.parent_id, _point.ta, _CERTIFICATE.scalar_subquery())

_Statement = tuple[int, int, str, int, int]  # point, file, trust anchor, notAfter, the path's end


class StatingObject(NamedTuple):
    """A signed object or router certificate, as one path reaches it."""

    uri: str | None  # None if the file has left the cache, and then so is `not_before`
    ta: str
    not_before: int | None
    not_after: int
    path_not_before: int  # the latest on the path, its own included
    expires: int  # the first certificate or CRL on the path to end, its own included
    stale: int  # the first CA certificate, CRL or manifest on the path to end


class Stated(NamedTuple):
    sources: list[StatingObject]  # the last to expire comes first
    is_asserted: bool  # by a SLURM file


class _Path(NamedTuple):
    not_before: int = 0
    next_update: int = NEVER  # of the manifests


class StatingObjects:
    """Gives what `served_payloads` gives, in the same order."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._paths: dict[int | None, _Path] = {None: _Path()}  # by point

    def vrps(self) -> Iterator[tuple[tuple[int, str, int], Stated]]:
        """By AS, prefix and maxLength."""
        view, row = schema.stated_vrps, schema.stated_vrps.c
        selected = self._published.selection.of_vrps(view.name)
        key, order = (row.asn, row.prefix, row.max_length), (row.packed, row.max_length, row.asn)
        return self._grouped(view, selected, key, order)

    def router_keys(self) -> Iterator[tuple[tuple[int, bytes, bytes], Stated]]:
        """By AS, SKI and public key."""
        view = schema.stated_router_keys
        key = view.c.asn, view.c.ski, view.c.public_key
        return self._grouped(view, self._published.selection.of_others("asn"), key, key)

    def aspas(self) -> Iterator[tuple[tuple[int, tuple[int, ...]], Stated]]:
        """By customer and providers."""
        united = {aspa.customer: aspa.providers for aspa in served_payloads.aspas(self._published)}
        view, selected = schema.stated_providers, self._published.selection.of_others("customer")
        key = (view.c.customer,)
        for (customer,), stated in self._grouped(view, selected, key, key):
            if customer in united:
                yield (customer, united[customer]), stated

    def _grouped(
        self,
        view: TableClause,
        selected: str,
        key: tuple[ColumnElement[Any], ...],
        order: tuple[ColumnElement[Any], ...],
    ) -> Iterator[tuple[Any, Stated]]:
        row, size = view.c, len(key)
        query = select(*key, row.point_id, row.file_id, row.ta, row.not_after, row.path_expires)
        query = query.where(row.expires >= self._published.now, text(selected)).order_by(*order)
        rows = chain.from_iterable(self._published.rows(query).partitions(_PAYLOADS_AT_ONCE))
        groups = (
            (payload, {each[size:] for each in same})
            for payload, same in groupby(rows, itemgetter(slice(size)))
        )
        while batch := list(islice(groups, _PAYLOADS_AT_ONCE)):
            known = self._sources({each for _, statements in batch for each in statements})
            for payload, statements in batch:
                sources = [known[each] for each in statements if each in known]
                if len(sources) > 1:
                    sources.sort(key=lambda it: (-it.expires, it.ta, it.uri or "", it.stale))
                yield payload, Stated(sources, len(sources) < len(statements))

    def _sources(self, statements: set[_Statement]) -> dict[_Statement, StatingObject]:
        """Assertions are left out."""
        signed = [each for each in statements if each[0] != ASSERTING_POINT]
        self._read_paths({each[0] for each in signed})
        held = {
            file.id: (file.uri, not_before(file.content, is_certificate=file.name.endswith(".cer")))
            for file in provenance.stored_files(self._published, {each[1] for each in signed})
        }
        found = {}
        for each in signed:
            point, file_id, ta, not_after, end = each
            (uri, start), path = held.get(file_id, (None, None)), self._paths[point]
            of_path = max(path.not_before, start or 0), min(end, not_after)
            found[each] = StatingObject(
                uri, ta, start, not_after, *of_path, min(end, path.next_update)
            )
        return found

    def _read_paths(self, point_ids: set[int]) -> None:
        published, wanted = self._published, [each for each in point_ids if each not in self._paths]
        if not wanted:
            return
        rows: list[Any] = list(published.rows(_POINTS.where(provenance.among(_point.id, wanted))))
        self._read_paths({row.parent_id for row in rows})
        for point, parent, ta, certificate in rows:
            if parent is None:
                certificate = provenance.anchor_certificate(published, ta)
            above, manifest = self._paths[parent], provenance.manifest_in_use(published, point)
            self._paths[point] = _Path(
                max(above.not_before, not_before(certificate or b"", is_certificate=True) or 0),
                min(above.next_update, manifest.next_update if manifest else NEVER),
            )
