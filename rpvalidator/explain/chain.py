"""The chain from a trust anchor down to an object, a link for each certificate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from rpvalidator.explain.causes import MOST_REPEATED, UNREACHED, Blame, Descent
from rpvalidator.explain.claims import Scope
from rpvalidator.explain.contacts import Contact, contacts_of
from rpvalidator.model.findings import Status
from rpvalidator.model.resources import Resources
from rpvalidator.model.times import NEVER
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import Held, Place
from rpvalidator.store.result.reports import Reported

MOST_RESOURCES = 12  # a registry's certificate has thousands

_KINDS = {
    ".roa": "ROA",
    ".asa": "ASPA",
    ".gbr": "Ghostbusters record",
    ".mft": "manifest",
    ".crl": "CRL",
    ".cer": "certificate",
}


@dataclass(frozen=True, slots=True)
class Link:
    kind: str
    uri: str
    status: str  # valid, invalid, ignored, unreached or vanished
    resources: tuple[str, ...] = ()  # those in question first
    resource_count: int = 0
    not_after: int | None = None
    findings: tuple[Reported, ...] = ()  # of the file itself, and of a CA's publication point

    # Of a CA.
    ta: str | None = None
    publication_point: str | None = None
    crl_next_update: int | None = None
    manifest_next_update: int | None = None


def kind_of(name: str) -> str:
    return _KINDS.get(name[-4:], "file")


def _abridged(findings: Sequence[Reported]) -> tuple[Reported, ...]:
    first = findings[:MOST_REPEATED]
    return tuple(each._replace(files=each.files[:MOST_REPEATED]) for each in first)


class Chains:
    def __init__(self, blame: Blame, scope: Scope) -> None:
        self._blame, self._published, self._scope = blame, blame.published, scope
        self._link_of_place = cache(self._describe_place)
        self._inheritable: Callable[[Place], Resources] = cache(self.resources)
        self._contacts_of_place = cache(self._read_contacts)
        # An unused CA certificate is shown again above each object of that CA.
        self._link_of_unused = cache(self._link_of_file)
        self._contacts_of_unused = cache(self._read_contacts_of_unused)

    def to_place(self, place: Place) -> tuple[Link, ...]:
        return tuple(map(self._link_of_place, self._blame.lineage(place)))

    def along(self, descent: Descent) -> tuple[Link, ...]:
        place, files = descent
        top, *below = (*map(self._link_of_unused, files[:-1]), self._link_of_file(files[-1]))
        findings = self._blame.naming(place, files[0].name) if place else ()
        return (
            *(self.to_place(place) if place else ()),
            replace(top, status=self._blame.status(place, files[0]), findings=_abridged(findings)),
            *below,
        )

    def certificate(self, place: Place) -> bytes:
        if place.parent_id is None:
            return provenance.anchor_certificate(self._published, place.ta)
        file_status = provenance.file_status(self._published, place.parent_id, place.name)
        file = provenance.held(self._published, file_status.file_id) if file_status else None
        return file.content if file else b""

    def resources(self, place: Place) -> Resources:
        """With inheritance resolved."""
        own = lenient.resources_in(self.certificate(place))
        if own.inherits and place.parent_id:
            return own.under(self._inheritable(self._blame.place(place.parent_id)))
        return own

    def contacts(self, place: Place | None, below: tuple[Held, ...] = ()) -> tuple[Contact, ...]:
        """Those of the unused CAs `below`, then the nearest at or above the place."""
        certificates = (file for file in reversed(below) if file.name.endswith(".cer"))
        found = [each for file in certificates for each in self._contacts_of_unused(file)]
        above = reversed(self._blame.lineage(place)) if place else ()
        return (*found, *next(filter(None, map(self._contacts_of_place, above)), ()))

    def _read_contacts(self, place: Place) -> list[Contact]:
        return contacts_of(self._blame, place.directory, self.certificate(place), place)

    def _read_contacts_of_unused(self, file: Held) -> list[Contact]:
        certificate = lenient.certificate_in(file.content)
        if certificate is None or certificate.publication is None:
            return []
        return contacts_of(self._blame, certificate.publication.directory, file.content, None)

    def _describe_place(self, place: Place) -> Link:
        parent = self._blame.place(place.parent_id) if place.parent_id else None
        location = parent.directory + place.name if parent else place.name
        manifest = provenance.manifest_in_use(self._published, place.id) if place.usable else None
        return replace(
            self._link(location, self.certificate(place), Status.VALID.value),
            kind="CA" if parent else "trust anchor",
            not_after=place.not_after,
            findings=_abridged(self._blame.trouble(place)),
            ta=place.ta,
            publication_point=place.directory,
            crl_next_update=None if place.crl_expires == NEVER else place.crl_expires,
            manifest_next_update=manifest[1] if manifest else None,
        )

    def _link_of_file(self, file: Held) -> Link:
        return self._link(file.uri, file.content, UNREACHED)

    def _link(self, location: str, data: bytes, status: str) -> Link:
        kind, certificate = kind_of(location), lenient.certificate_in(data)
        if certificate is None:
            return Link(kind, location, status)
        if kind == "certificate":
            kind = "CA" if certificate.is_ca else "router certificate"
        held = certificate.resources or Resources()
        some = Resources(*(ranges and ranges[:MOST_RESOURCES] for ranges in held))
        shown = dict.fromkeys(self._scope.part_of(held).items() + some.items())
        return Link(
            kind,
            location,
            status,
            tuple(shown)[:MOST_RESOURCES],
            sum(1 if ranges is None else len(ranges) for ranges in held),
            certificate.not_after,
            publication_point=certificate.publication and certificate.publication.directory,
        )
