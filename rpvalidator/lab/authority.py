"""A certification authority: what it issues, revokes and publishes."""

from base64 import b64encode
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from hashlib import sha256
from textwrap import wrap
from typing import Any, TypedDict, Unpack

from cryptography.hazmat.primitives.asymmetric import ec

from rpvalidator.lab import contents, der, drafts, extensions
from rpvalidator.lab.drafts import CertificateDraft, CrlDraft, Extensions, SignedDraft
from rpvalidator.lab.keys import Key, describe_router_key
from rpvalidator.lab.repository import Repository
from rpvalidator.model.resources import INHERIT, Prefix, Resources
from rpvalidator.model.times import DAY

Defect = Callable[[Any], object]
"""Changes a draft just before it is signed."""


@dataclass
class Practice:
    """The clock, key source and lifetimes that all the CAs of one lab share."""

    now: int
    new_key: Callable[[], Key] = Key
    certificate_life: int = 365 * DAY
    manifest_life: int = 2 * DAY  # also the lifetime of the CRL


class Terms(TypedDict, total=False):
    file: str  # the file name; an earlier object with this name is revoked
    not_before: int
    not_after: int
    defect: Defect


@dataclass(eq=False)
class Authority:
    name: str
    practice: Practice
    repository: Repository
    key: Key
    directory: str
    certificate_uri: str = ""
    manifest_name: str = ""
    children: list["Authority"] = field(default_factory=list)
    products: dict[str, bytes] = field(default_factory=dict)  # by file name
    serials: dict[str, int] = field(default_factory=dict)  # of the certificate in each file
    revoked: dict[int, int] = field(default_factory=dict)  # the revocation time of each serial
    published: set[str] = field(default_factory=set)
    last_serial: int = 0
    number: int = 0  # of its manifest and CRL
    changed: bool = True

    def __post_init__(self) -> None:
        self.manifest_name = self.manifest_name or f"{self.name}.mft"

    @property
    def crl_name(self) -> str:
        return f"{self.name}.crl"

    @property
    def subject(self) -> bytes:
        return drafts.name(self.key.identifier.hex().upper())

    def ca(
        self,
        name: str,
        *resources: str | Resources,
        repository: Repository | None = None,
        directory: str | None = None,
        **terms: Unpack[Terms],
    ) -> "Authority":
        """A new CA below this one. With no resources it inherits them all."""
        repository = repository or self.repository
        directory = directory or f"{repository.module}{name}/"
        child = Authority(name, self.practice, repository, self.practice.new_key(), directory)
        self.children.append(child)
        child.certificate_uri = self.directory + self.certify(child, *resources, **terms)
        return child

    def certify(
        self, subject: "Authority", *resources: str | Resources, **terms: Unpack[Terms]
    ) -> str:
        """Issue, or issue again, a certificate for any CA."""
        file = terms.get("file", f"{subject.name}.cer")
        own = subject._subject_extensions(resources) | self._issuer_extensions()
        draft = self._draft(file, subject.subject, subject.key.info, own, terms)
        return self._add(file, draft, terms)

    def self_sign(self, *resources: str | Resources, **terms: Unpack[Terms]) -> bytes:
        """Make this CA a trust anchor, and publish its certificate."""
        self.certificate_uri = f"{self.repository.module}{self.name}.cer"
        draft = self._draft(
            "", self.subject, self.key.info, self._subject_extensions(resources), terms
        )
        self.repository.files[self.certificate_uri] = data = _encode(draft, terms.get("defect"))
        return data

    def tal(self, *other_uris: str) -> str:
        key = wrap(b64encode(self.key.info).decode(), 64)
        return "\n".join([*other_uris, self.certificate_uri, "", *key, ""])

    def ta_key(self, *other_uris: str, comments: Iterable[str] = ()) -> bytes:
        """What `tal` gives, as a TAK holds it."""
        return contents.ta_key(comments, [*other_uris, self.certificate_uri], self.key.info)

    def tak(
        self,
        current: bytes | None = None,
        predecessor: bytes | None = None,
        successor: bytes | None = None,
        **terms: Unpack[Terms],
    ) -> str:
        """Each key comes from `ta_key`. The TAK replaces any earlier one."""
        terms.setdefault("file", f"{self.name}.tak")
        content = contents.tak(current or self.ta_key(), predecessor, successor)
        return self._add_signed("tak", contents.TAK, content, INHERIT, terms)

    def roa(self, asn: int, *prefixes: str, **terms: Unpack[Terms]) -> str:
        """A prefix may end with its maxLength, as in `192.0.2.0/24-26`."""
        entries = []
        for text, _, most in (each.partition("-") for each in prefixes):
            prefix = Prefix.parse(text)
            entries.append((prefix, int(most or prefix.length)))
        resources = Resources.parse(*(each.partition("-")[0] for each in prefixes))
        return self._add_signed("roa", contents.ROA, contents.roa(asn, entries), resources, terms)

    def aspa(self, customer: int, *providers: int, **terms: Unpack[Terms]) -> str:
        content = contents.aspa(customer, providers)
        resources = Resources(asns=((customer, customer),))
        return self._add_signed("asa", contents.ASPA, content, resources, terms)

    def prefix_list(self, asn: int, *prefixes: str, **terms: Unpack[Terms]) -> str:
        content = contents.prefix_list(asn, map(Prefix.parse, prefixes))
        resources = Resources(asns=((asn, asn),))
        return self._add_signed("spl", contents.PREFIX_LIST, content, resources, terms)

    def checklist(
        self,
        resources: Resources,
        entries: Iterable[tuple[str | None, bytes]],
        **terms: Unpack[Terms],
    ) -> bytes:
        """It is not published (RFC 9323 2). A `file` only gives `revoke` a name for it."""
        content, file = contents.checklist(resources, entries), terms.get("file", "")
        draft = self._signed_draft(file, contents.CHECKLIST, content, resources, terms)
        del draft.certificate.extensions[extensions.SIA]
        return _encode(draft, terms.get("defect"))

    def ghostbusters(self, properties: dict[str, str], **terms: Unpack[Terms]) -> str:
        content = contents.vcard(properties)
        return self._add_signed("gbr", contents.GHOSTBUSTERS, content, INHERIT, terms)

    def router(
        self,
        *asns: int | str,
        key: ec.EllipticCurvePublicKey | None = None,
        serial_number: str = "",
        **terms: Unpack[Terms],
    ) -> str:
        key = key or ec.generate_private_key(ec.SECP256R1()).public_key()
        key_info, key_id = describe_router_key(key)
        resources = Resources.parse(*map(str, asns))
        own = extensions.of_any_subject(key_id, resources, ca=False) | self._issuer_extensions()
        own |= drafts.extension(extensions.EKU, der.sequence(der.oid(extensions.BGPSEC_ROUTER)))
        asn = resources.asns[0][0] if resources.asns else 0
        subject = drafts.name(f"ROUTER-{asn:08X}", serial_number)  # RFC 8209 3.1.1
        file = terms.get("file", f"router-{self.last_serial + 1}.cer")
        return self._add(file, self._draft(file, subject, key_info, own, terms), terms)

    def revoke(self, file: str) -> None:
        """Put a file's certificate on the CRL. The file stays published until it is withdrawn."""
        if file in self.serials:
            self.revoked.setdefault(self.serials[file], self.practice.now)
        self.changed = True

    def withdraw(self, file: str) -> None:
        self.revoke(file)
        del self.products[file]
        self.serials.pop(file, None)

    def publish(
        self,
        *,
        next_update: int | None = None,
        revoke_own_manifest: bool = False,
        crl_defect: Defect | None = None,
        **terms: Unpack[Terms],
    ) -> None:
        """Issue a CRL and a manifest, and put every file in the repository.

        `terms` apply to the manifest and its EE certificate.
        """
        now, name = self.practice.now, self.manifest_name
        next_update = next_update or now + self.practice.manifest_life
        self.number += 1
        terms.setdefault("not_after", next_update)
        manifest = self._signed_draft(name, contents.MANIFEST, b"", INHERIT, terms)
        if revoke_own_manifest:
            self.revoke(name)
        files = self.products | {self.crl_name: _encode(self._crl_draft(), crl_defect)}
        hashes = {file: sha256(data).digest() for file, data in files.items()}
        manifest.content = contents.manifest(self.number, now, next_update, hashes)
        files[name] = _encode(manifest, terms.get("defect"))

        for file in self.published - files.keys():
            self.repository.files.pop(self.directory + file, None)
        self.repository.files.update({self.directory + file: data for file, data in files.items()})
        self.published, self.changed = set(files), False

    def publish_changes(self) -> None:
        """Publish this CA and its descendants. A CA with no changes is skipped."""
        pending = [self]
        while pending:
            authority = pending.pop()
            pending += authority.children
            if authority.changed:
                authority.publish()

    def _subject_extensions(self, resources: tuple[str | Resources, ...]) -> Extensions:
        held = resources[0] if resources else INHERIT
        if not isinstance(held, Resources):
            held = Resources.parse(*map(str, resources))
        locations = {
            extensions.CA_REPOSITORY: self.directory,
            extensions.RPKI_MANIFEST: self.directory + self.manifest_name,
            extensions.RPKI_NOTIFY: self.repository.notify,
        }
        own = extensions.of_any_subject(self.key.identifier, held, ca=True)
        return own | extensions.access(extensions.SIA, locations)

    def _issuer_extensions(self) -> Extensions:
        return (
            extensions.authority_key(self.key.identifier)
            | extensions.crl_at(self.directory + self.crl_name)
            | extensions.access(extensions.AIA, {extensions.CA_ISSUERS: self.certificate_uri})
        )

    def _draft(
        self, file: str, subject: bytes, key_info: bytes, own: Extensions, terms: Terms
    ) -> CertificateDraft:
        self.revoke(file)
        self.last_serial += 1
        if file:
            self.serials[file] = self.last_serial
        now = self.practice.now
        return CertificateDraft(
            signer=self.key,
            issuer=self.subject,
            serial=self.last_serial,
            subject=subject,
            not_before=der.time(terms.get("not_before", now)),
            not_after=der.time(terms.get("not_after", now + self.practice.certificate_life)),
            key_info=key_info,
            extensions=own,
        )

    def _signed_draft(
        self, file: str, content_type: str, content: bytes, resources: Resources, terms: Terms
    ) -> SignedDraft:
        key = self.practice.new_key()
        own = (
            extensions.of_any_subject(key.identifier, resources, ca=False)
            | self._issuer_extensions()
        )
        own |= extensions.access(extensions.SIA, {extensions.SIGNED_OBJECT: self.directory + file})
        return SignedDraft(
            content_type=content_type,
            content=content,
            certificate=self._draft(file, drafts.name(key.identifier.hex()), key.info, own, terms),
            signer=key,
            signer_id=key.identifier,
            signed_at=self.practice.now,
        )

    def _crl_draft(self) -> CrlDraft:
        number = drafts.extension(extensions.CRL_NUMBER, der.integer(self.number))
        return CrlDraft(
            signer=self.key,
            issuer=self.subject,
            this_update=der.time(self.practice.now),
            next_update=der.time(self.practice.now + self.practice.manifest_life),
            entries=[
                der.sequence(der.integer(each), der.time(at)) for each, at in self.revoked.items()
            ],
            extensions=extensions.authority_key(self.key.identifier) | number,
        )

    def _add_signed(
        self, suffix: str, content_type: str, content: bytes, resources: Resources, terms: Terms
    ) -> str:
        file = terms.get("file", f"{self.name}-{self.last_serial + 1}.{suffix}")
        draft = self._signed_draft(file, content_type, content, resources, terms)
        return self._add(file, draft, terms)

    def _add(self, file: str, draft: CertificateDraft | SignedDraft, terms: Terms) -> str:
        self.products[file] = _encode(draft, terms.get("defect"))
        return file


def trust_anchor(
    name: str, practice: Practice, repository: Repository, *resources: str, **terms: Unpack[Terms]
) -> Authority:
    directory = f"{repository.module}{name}/"
    anchor = Authority(name, practice, repository, practice.new_key(), directory)
    anchor.self_sign(*resources, **terms)
    return anchor


def _encode(draft: CertificateDraft | CrlDraft | SignedDraft, defect: Defect | None) -> bytes:
    if defect:
        defect(draft)
    return draft.encode()
