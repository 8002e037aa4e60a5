"""`Explainer` describes one object or CA: its chain, why it is not used, and whom to contact."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from rpvalidator.explain.claims import Claim, ServedPayloads, claims_in, selects
from rpvalidator.explain.contacts import Contact, contacts_of
from rpvalidator.explain.explanation import Cause, ExplainedObject, Link
from rpvalidator.explain.result_index import (
    MOST_REPEATED,
    UNREACHED,
    VANISHED,
    PathToFile,
    ResultIndex,
    cached_method,
    content_at,
)
from rpvalidator.model.findings import Status
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import EVERYTHING, Selection

_MOST_RESOURCES = 12  # a registry's certificate has thousands
_SYNC = "Run `rpvalidator sync`."
_KINDS = {
    ".roa": "ROA",
    ".asa": "ASPA",
    ".gbr": "Ghostbusters record",
    ".spl": "signed prefix list",
    ".sig": "signed checklist",
    ".tak": "TAK",
    ".mft": "manifest",
    ".crl": "CRL",
    ".cer": "certificate",
}


def kind_of(name: str) -> str:
    return _KINDS.get(name[-4:], "file")


def _shortened(findings: Sequence[PublishedFinding]) -> tuple[PublishedFinding, ...]:
    first = findings[:MOST_REPEATED]
    return tuple(each._replace(files=each.files[:MOST_REPEATED]) for each in first)


class Explainer:
    def __init__(self, published: Published, selection: Selection = EVERYTHING) -> None:
        self.published, self.selection = published, selection
        self._selected = Resources.parse(*map(str, (*selection.asns, *selection.prefixes)))
        self.index = ResultIndex(published)
        self.served = ServedPayloads(published)

    def selects_any(self, resources: Resources) -> bool:
        """Searches `resources` without reading them all, since many CAs may inherit them."""
        return any(self._selected.touching(resources))

    def unused_claims(self) -> Iterator[tuple[StoredFile, list[Claim]]]:
        """Each unused file that claims selected payloads, with those claims."""
        scope = self.selection
        may_be_selected = lenient.origins_filter(scope.asns, scope.prefixes)
        for file in self.index.unused_files(".roa", *((".asa", ".cer") if scope.asns else ())):
            if not file.name.endswith(".roa") or may_be_selected(file.content):
                claims = claims_in(file.name, file.content)
                if selected := [each for each in claims if selects(scope, each)]:
                    yield file, selected

    def chain_to(self, point: PublishedPoint) -> tuple[Link, ...]:
        return tuple(map(self._link_of_point, self.index.lineage(point)))

    def _chain_along(self, path: PathToFile) -> tuple[Link, ...]:
        point, files = path
        last = self._link(files[-1].uri, files[-1].content, UNREACHED)
        top, *below = *map(self._link_of_unused, files[:-1]), last
        findings = self.index.findings_about(point, files[0].name) if point else ()
        return (
            *(self.chain_to(point) if point else ()),
            top._replace(status=self.index.status(point, files[0]), findings=_shortened(findings)),
            *below,
        )

    def certificate(self, point: PublishedPoint) -> bytes:
        if point.parent_id is None:
            return provenance.anchor_certificate(self.published, point.ta)
        return content_at(self.published, point.parent_id, point.name)

    def resources(self, point: PublishedPoint) -> Resources:
        """The CA's resources, including those that it inherits."""
        own = lenient.resources_in(self.certificate(point))
        if own.inherits and point.parent_id:
            return own.under(self._inheritable(point.parent_id))
        return own

    @cached_method
    def _inheritable(self, issuer_id: int) -> Resources:
        return self.resources(self.index.point(issuer_id))

    def contacts(
        self, point: PublishedPoint | None, below: tuple[StoredFile, ...] = ()
    ) -> tuple[Contact, ...]:
        """The contacts of the unused CAs `below`, then of the nearest CA that has a contact."""
        certificates = (file for file in reversed(below) if file.name.endswith(".cer"))
        found = [each for file in certificates for each in self._contacts_of_unused(file)]
        above = reversed(self.index.lineage(point)) if point else ()
        return (*found, *next(filter(None, map(self._contacts_of_point, above)), ()))

    @cached_method
    def _contacts_of_point(self, point: PublishedPoint) -> list[Contact]:
        return contacts_of(self.index, self.certificate(point), point)

    @cached_method
    def _contacts_of_unused(self, file: StoredFile) -> list[Contact]:
        return contacts_of(self.index, file.content, None)

    @cached_method
    def _link_of_point(self, point: PublishedPoint) -> Link:
        location = point.certificate_uri(self.index.point)
        manifest = provenance.manifest_in_use(self.published, point.id) if point.usable else None
        return self._link(location, self.certificate(point), Status.VALID.value)._replace(
            kind="CA" if point.parent_id else "trust anchor",
            not_after=point.not_after,
            findings=_shortened(self.index.trouble(point)),
            ta=point.ta,
            publication_point=point.directory,
            crl_next_update=None if point.crl_expires == NEVER else point.crl_expires,
            manifest_next_update=manifest.next_update if manifest else None,
        )

    @cached_method
    def _link_of_unused(self, file: StoredFile) -> Link:
        """An unused CA certificate is shown again above each object of that CA."""
        return self._link(file.uri, file.content, UNREACHED)

    def _link(self, location: str, data: bytes, status: str) -> Link:
        kind, certificate = kind_of(location), lenient.certificate_in(data)
        if certificate is None:
            return Link(kind, location, status)
        if kind == "certificate":
            kind = "CA" if certificate.is_ca else "router certificate"
        resources = certificate.resources or Resources()
        some = resources.first(_MOST_RESOURCES)
        shown = dict.fromkeys(resources.touching(self._selected).items() + some.items())
        return Link(
            kind,
            location,
            status,
            resources=tuple(shown)[:_MOST_RESOURCES],
            resource_count=sum(1 if ranges is None else len(ranges) for ranges in resources),
            not_after=certificate.not_after,
            publication_point=certificate.publication and certificate.publication.directory,
        )

    def of_point(self, point: PublishedPoint) -> ExplainedObject:
        chain = self.chain_to(point)
        causes = tuple(map(Cause.of, self.index.trouble(point)))
        return ExplainedObject(chain[-1].uri, (), chain, None, causes, self.contacts(point))

    def of_file(self, path: PathToFile, payloads: Iterable[Claim]) -> ExplainedObject:
        """The result has no causes if and only if the file is in use."""
        point, files = path
        chain, expires = self._chain_along(path), None
        if point and self.index.status(point, files[0]) == Status.VALID:
            expires, last = min(_expiries(chain))
            causes = [_expired(expires, last)] if expires < self.published.now else []
        else:
            findings = self.index.why_unused(path)
            causes = list(map(Cause.of, findings)) or [self._cause_without_finding(path)]
        if causes and point:
            fetching = map(Cause.of, self.index.fetch_trouble(point))
            causes += [each for each in fetching if each not in causes]
        troubled = causes or any(link.findings for link in chain)
        contacts = self.contacts(point, files) if troubled else ()
        expires = None if causes else expires
        file = files[-1]
        listed = lenient.prefix_list_in(file.content) if file.name.endswith(".spl") else None
        return ExplainedObject(
            file.uri, tuple(payloads), chain, expires, tuple(causes), contacts, prefix_list=listed
        )

    def in_use(self, files: Iterable[StoredFile]) -> StoredFile | None:
        """The first of these files that the last run found valid."""
        for file in files:
            point, (top, *_) = self.index.path_to(file)
            if self.index.status(point, top) == Status.VALID:
                return file
        return None

    def _cause_without_finding(self, path: PathToFile) -> Cause:
        """Why a file is not used although no finding says so."""
        point, top = path.point, path.files[0]
        if self.index.status(point, top) == VANISHED:
            advice = "If this was not meant, the CA must publish the object again."
            return Cause(None, "the object is no longer published", top.uri, advice)
        if point is None:
            message = "no certificate under a trust anchor in use leads to this directory"
            advice = "Check that the CA's TAL is in use, and that its parent has certified it."
            return Cause(None, message, top.directory, advice)
        is_crl = top.name.endswith(".crl")
        if is_crl and provenance.is_on_manifest(self.published, point.id, top.id):
            rule = Rule.MANIFEST_SECOND_CRL  # tolerated by default, and then not reported
            detail = "only the CRL that the manifest's certificate names is used"
            return Cause.of_rule(rule, f"{rule.summary}: {detail}", top.uri)
        message = "the last run did not use the file: it was fetched later, or another CA issued it"
        advice = f"{_SYNC} If that changes nothing, the file's CA has no valid certificate."
        return Cause(None, message, top.uri, advice)

    def as_withheld(self, explained: ExplainedObject) -> ExplainedObject:
        """Says why routers do not get the payloads of an object that is in use."""
        location, rule = explained.uri or "", Rule.LIMIT_ASPA_PROVIDERS
        if self.served.leaves_out(explained.payloads[0]):
            cause = Cause.of_rule(rule, f"{rule.summary}, so all its ASPAs are left out", location)
        else:
            advice = "Remove the filter from your SLURM file if the payload should be served."
            cause = Cause(None, "a SLURM filter removes it", location, advice, None, "RFC 8416 3.3")
        return replace(explained, expires=None, causes=(cause,))


def _expiries(chain: tuple[Link, ...]) -> Iterable[tuple[int, str]]:
    for link in chain:
        if link.not_after is not None:
            yield link.not_after, link.uri
        if link.crl_next_update is not None:
            yield link.crl_next_update, link.publication_point or link.uri


def _expired(expires: int, location: str) -> Cause:
    message = f"a certificate or CRL on the path expired at {format_time(expires)}"
    return Cause(None, f"{message}, after the last run", location, _SYNC, expires)
