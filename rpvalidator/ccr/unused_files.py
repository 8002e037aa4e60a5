"""What the cache can add to a comparison: the files that we did not use, and why we did not."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property

from rpvalidator.compare.other_validators import PayloadKey
from rpvalidator.model.resources import Resources, contains
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance, search
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published

_ALL_RESOURCES = Resources.parse("0.0.0.0/0", "::/0", "AS0-AS4294967295")


class HeldFiles:
    """Nothing is read until it is asked for, and then only once."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._findings = cache(self._read_findings)
        self.resources = cache(self._read_resources)
        self.own_resources = cache(self._read_own_resources)
        self.validity = cache(self._read_validity)

    def certificate(self, point: PublishedPoint) -> StoredFile | None:
        """Of a CA below a trust anchor."""
        status = provenance.file_status(self._published, point.parent_id or 0, point.name)
        return provenance.stored_file(self._published, status.file_id) if status else None

    def unused_certificates(self, key_id: bytes) -> list[StoredFile]:
        return self._certificates.get(key_id, [])

    def unused_stating(self, payload: PayloadKey) -> list[StoredFile]:
        """The ROAs, ASPAs or router certificates that state this payload, and that gave nothing."""
        if payload.ski is None:
            return self._signed_objects.get(payload, [])
        return [
            file
            for file in self.unused_certificates(payload.ski)
            if contains(lenient.resources_in(file.content).asns or (), payload.asn, payload.asn)
        ]

    def finding(self, point: PublishedPoint, file: StoredFile) -> PublishedFinding | None:
        return self._findings(point.id).get(file.uri)

    def fetch_finding(self, point: PublishedPoint) -> PublishedFinding | None:
        return self._findings(None).get(point.repository)

    def anchor_key_id(self, ta: str) -> bytes | None:
        return lenient.subject_key_id(provenance.anchor_certificate(self._published, ta))

    def _read_findings(self, point_id: int | None) -> dict[str, PublishedFinding]:
        found = reversed(provenance.point_findings(self._published, point_id))
        return {each.uri: each for each in found if each.severity != "notice"}

    def _read_resources(self, point: PublishedPoint | None) -> Resources:
        """With what it inherits. A CA under no point of ours may hold anything."""
        if point is None:
            return _ALL_RESOURCES
        own = self.own_resources(point)
        if own.inherits and point.parent_id:
            return own.under(self.resources(provenance.point(self._published, point.parent_id)))
        return own

    def _read_own_resources(self, point: PublishedPoint) -> Resources:
        if point.parent_id is None:
            return lenient.resources_in(provenance.anchor_certificate(self._published, point.ta))
        file = self.certificate(point)
        return lenient.resources_in(file.content if file else b"")

    def _read_validity(self, file_id: int) -> range:
        """The instants at which the file's own certificate is current."""
        file = provenance.stored_file(self._published, file_id)
        own = lenient.certificate_in(file.content) if file else None
        return range(own.not_before or 0, (own.not_after or 0) + 1) if own else range(0)

    @cached_property
    def _certificates(self) -> dict[bytes | None, list[StoredFile]]:
        found = defaultdict(list)
        for file in search.unused_files(self._published, [".cer"]):
            found[lenient.subject_key_id(file.content)].append(file)
        return found

    @cached_property
    def _signed_objects(self) -> dict[PayloadKey, list[StoredFile]]:
        found = defaultdict(list)
        for file in search.unused_files(self._published, [".roa", ".asa"]):
            for payload in _stated_by(file):
                found[payload].append(file)
        return found


def _stated_by(file: StoredFile) -> Iterator[PayloadKey]:
    if file.name.endswith(".roa"):
        asn, prefixes = lenient.origins_in(file.content) or (0, [])
        return (PayloadKey(prefix, max_length, asn) for prefix, max_length in prefixes)
    customer, providers = lenient.providers_in(file.content) or (0, ())
    return (PayloadKey(asn=customer, provider=each) for each in providers)
