"""Each payload with the objects that state it, and the dates of those objects and their paths.

The result holds no notBefore, so that is read from the certificates in the cache.
"""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from rpvalidator.model.rules import Rule
from rpvalidator.model.times import NEVER
from rpvalidator.objects.certificate import TbsCertificate
from rpvalidator.objects.der import Signed, decode, instant
from rpvalidator.objects.lenient import attempt, signed_data
from rpvalidator.store.payload_kinds import PROVIDERS, ROUTER_KEYS, VRPS, PayloadKind
from rpvalidator.store.result import payloads, provenance
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT, select_unexpired

_SOURCES_KEPT = 1 << 14  # the prefixes of one ROA are usually near each other


class Source(NamedTuple):
    """A signed object or router certificate, as one path reaches it."""

    uri: str | None  # None if the file has left the cache, and then so is `not_before`
    ta: str
    not_before: int | None
    not_after: int
    path_not_before: int  # the latest on the path, its own included
    expires: int  # the first certificate or CRL on the path to end, its own included
    stale: int  # the first CA certificate, CRL or manifest on the path to end


class Stated(NamedTuple):
    sources: list[Source]  # the last to expire comes first
    is_asserted: bool  # by a SLURM file


class _Path(NamedTuple):
    not_before: int = 0
    next_update: int = NEVER  # of the manifests


class Sources:
    """Gives what `payloads` gives, in the same order."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._path = cache(self._read_path)
        self._source = lru_cache(_SOURCES_KEPT)(self._read_source)

    def vrps(self) -> Iterator[tuple[tuple[int, str, int], Stated]]:
        """By AS, prefix and maxLength."""
        return self._grouped(VRPS, "asn", "prefix", "max_length")

    def router_keys(self) -> Iterator[tuple[tuple[int, bytes, bytes], Stated]]:
        """By AS, SKI and public key."""
        return self._grouped(ROUTER_KEYS, "asn", "ski", "public_key")

    def aspas(self) -> Iterator[tuple[tuple[int, tuple[int, ...]], Stated]]:
        """By customer and providers."""
        united = {aspa.customer: aspa.providers for aspa in payloads.aspas(self._published)}
        for (customer,), stated in self._grouped(PROVIDERS, "customer"):
            if customer in united:
                yield (customer, united[customer]), stated

    def _grouped(self, kind: PayloadKind, *key: str) -> Iterator[tuple[Any, Stated]]:
        columns = ", ".join([*key, "point_id, file_id, ta, not_after, expires"])
        order = f"ORDER BY {', '.join(kind.key)}"
        rows = select_unexpired(self._published, kind, columns, order)
        for payload, group in groupby(rows, itemgetter(slice(len(key)))):
            yield payload, self._stated({row[len(key) :] for row in group})

    def _stated(self, rows: Iterable[tuple[int, int, str, int, int]]) -> Stated:
        sources, is_asserted = [], False
        for row in rows:
            if row[0] == ASSERTING_POINT:
                is_asserted = True
            else:
                sources.append(self._source(*row))
        sources.sort(key=lambda each: (-each.expires, each.ta, each.uri or "", each.stale))
        return Stated(sources, is_asserted)

    def _read_source(self, point: int, file_id: int, ta: str, not_after: int, end: int) -> Source:
        file, path = provenance.stored_file(self._published, file_id), self._path(point)
        not_before = _not_before(file.content, file.name.endswith(".cer")) if file else None
        return Source(
            file.uri if file else None,
            ta,
            not_before,
            not_after,
            max(path.not_before, not_before or 0),
            min(end, not_after),
            min(end, path.next_update),
        )

    def _read_path(self, point_id: int) -> _Path:
        published = self._published
        point = provenance.point(published, point_id)
        if point.parent_id is None:
            above, certificate = _Path(), provenance.anchor_certificate(published, point.ta)
        else:
            status = provenance.file_status(published, point.parent_id, point.name)
            file = status and provenance.stored_file(published, status.file_id)
            above, certificate = self._path(point.parent_id), file.content if file else b""
        _, next_update = provenance.manifest_in_use(published, point_id) or ("", NEVER)
        return _Path(
            max(above.not_before, _not_before(certificate, True) or 0),
            min(above.next_update, next_update),
        )


def _not_before(content: bytes, is_certificate: bool) -> int | None:
    """Of a certificate, or of a signed object's EE certificate. No extension is decoded."""

    def read() -> int | None:
        if is_certificate:
            signed = decode(Signed, content, Rule.CERT_MALFORMED)
        elif (wrapped := signed_data(content)) and wrapped.certificates:
            signed = wrapped.certificates[0]
        else:
            return None
        fields = decode(TbsCertificate, signed.to_be_signed, Rule.CERT_MALFORMED)
        return instant(fields.validity.not_before)

    return attempt(read)
