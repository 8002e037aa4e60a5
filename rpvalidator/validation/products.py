"""Checking a publication point's objects, to find its payloads and child CAs."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from rpvalidator.model.findings import Action, FileStatus, Finding, Reason, Rejection, Status
from rpvalidator.model.payloads import (
    UNKEPT_PROVIDERS,
    ManifestRow,
    PayloadRow,
    ProviderRow,
    RouterKeyRow,
    VrpRow,
)
from rpvalidator.model.rules import Rule
from rpvalidator.objects.crl import Crl
from rpvalidator.objects.extensions import first_written_location
from rpvalidator.objects.manifest import Manifest
from rpvalidator.validation.cache_interface import File, Listing
from rpvalidator.validation.diagnosis import Context
from rpvalidator.validation.path import Subject, check_deviations, check_resources, check_validity
from rpvalidator.validation.proofs import (
    Origins,
    Proof,
    Proofs,
    Providers,
    Router,
    bulk,
    proof_key,
    prove_in_groups,
)
from rpvalidator.validation.tak import ValidTak, check_tak

_RowsByType = dict[type[PayloadRow], list[PayloadRow]]
_VALID = Status.VALID.value
_new = tuple.__new__  # builds a named tuple in half the time that its constructor takes


class Child(NamedTuple):
    """A valid CA certificate."""

    name: str
    sha256: bytes
    not_after: int
    subject: Subject


@dataclass(slots=True)
class Products:
    statuses: dict[str, FileStatus] = field(default_factory=dict)  # by file name
    payloads: _RowsByType = field(default_factory=lambda: defaultdict(list))
    children: list[Child] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    proofs: Proofs = field(default_factory=dict)
    manifest: ManifestRow | None = None
    tak: ValidTak | None = None

    def note_status(self, name: str, file: File, status: Status) -> None:
        """A file keeps the first status that it is given."""
        self.statuses.setdefault(name, FileStatus(file.id, status.value, name))

    def leave_out_payloads(self) -> None:
        rows = (row for row in self.payloads[ProviderRow] if isinstance(row, ProviderRow))
        markers = dict.fromkeys(row._replace(provider=UNKEPT_PROVIDERS) for row in rows)
        self.payloads = {ProviderRow: [*markers]}


class ProductChecker:
    """Checks the objects of one point against its CRL, the time and the CA's resources."""

    def __init__(self, context: Context, crl_name: str, crl: Crl) -> None:
        self.products = Products()
        self._context = context
        self._directory = context.directory
        self._crl_uri = context.uri(crl_name)
        self._revoked = crl.revoked
        self._certified: dict[tuple[bytes, str], int] = {}  # the number of certificates, by CA
        self._entries_left = context.policy.limits.point_payloads

    async def gather(self, files: Listing, known: Proofs, listed: Collection[str]) -> None:
        """Without a manifest (`listed` empty), other CAs' files may be among `files`."""
        for group in prove_in_groups(files, known, self._context.authority, self._context.cache):
            for name, proof in await group:
                self._take(name, files[name], proof, listed)

    def _take(self, name: str, file: File, proof: Proof | Reason, listed: Collection[str]) -> None:
        key = proof_key(name, file)
        if isinstance(proof, Reason):
            if proof.code != Rule.LOCAL_BUG:
                self.products.proofs[key] = proof
            if listed or proof.code != Rule.PATH_ISSUER_KEY:
                self._reject(name, file, proof)
            return
        try:
            deviations = self._check_and_keep_proof(key, name, file, proof)
            self._add_statement(name, file, proof, listed)
        except Rejection as rejection:
            self._reject(name, file, rejection.reason)
        else:
            self.accept(name, file, deviations)

    def accept(self, name: str, file: File, deviations: tuple[str, ...]) -> None:
        self.products.statuses[name] = _new(FileStatus, (file.id, _VALID, name))
        for code in deviations:
            if code in self._context.policy.tolerate:
                self._report(name, Reason.of(Rule(code)), Action.ACCEPTED)

    def accept_manifest(self, name: str, file: File, manifest: Manifest) -> None:
        self.accept(name, file, manifest.signed.deviations)
        location = first_written_location(manifest.signed.certificate.access)
        self.products.manifest = ManifestRow(
            file.sha256, manifest.size, str(manifest.number), manifest.this_update, location
        )

    def _reject(self, name: str, file: File, why: Reason) -> None:
        self.products.statuses[name] = FileStatus(file.id, Status.INVALID.value, name)
        self._report(name, why, Action.REJECTED)

    def _report(self, name: str, what: Reason, action: Action) -> None:
        directory = self._directory
        self.products.findings.append(Finding(what, directory + name, action.value, directory))

    def _check_and_keep_proof(
        self, key: bytes, name: str, file: File, proof: Proof
    ) -> tuple[str, ...]:
        """Returns the deviations that were tolerated."""
        try:
            self._count_against_limits(proof)
        except Rejection:
            if isinstance(proof.statement, Providers):
                # An invalid ASPA must not remove the customer's valid ASPAs.
                self._check_path(proof)
                self._check_location(name, proof)
                customer = proof.statement.customer
                marker = ProviderRow(customer, UNKEPT_PROVIDERS, proof.not_after, file.id)
                self.products.payloads[ProviderRow].append(marker)
            raise
        self.products.proofs[key] = proof
        self._check_path(proof)
        return self._check_location(name, proof)

    def _count_against_limits(self, proof: Proof) -> None:
        limits, count = self._context.policy.limits, bulk(proof)
        if isinstance(proof.statement, Providers) and count > limits.aspa_providers:
            raise Rejection(Rule.LIMIT_ASPA_PROVIDERS, count, f"at most {limits.aspa_providers}")
        if isinstance(proof.statement, Router) and count > limits.router_asns:
            raise Rejection(Rule.LIMIT_ROUTER_ASNS, count, f"at most {limits.router_asns}")
        if count > self._entries_left:
            raise Rejection(Rule.LIMIT_POINT_PAYLOADS, expected=f"at most {limits.point_payloads}")
        self._entries_left -= count

    def _check_path(self, proof: Proof) -> None:
        """RFC 6487 7.2, conditions 2 to 6."""
        context = self._context
        check_deviations(proof.deviations, context.policy)
        check_validity(proof.not_before, proof.not_after, context.clock)
        if self._crl_uri not in proof.crl_uris:
            raise Rejection(Rule.PATH_CRL, proof.crl_uris[0], self._crl_uri)
        if proof.serial in self._revoked:
            raise Rejection(Rule.PATH_REVOKED, f"serial {proof.serial}")
        check_resources(proof.resources, context.authority)
        if context.constraints and not isinstance(proof.statement, Subject):
            context.constraints.check(proof.resources)

    def _check_location(self, name: str, proof: Proof) -> tuple[str, ...]:
        """RFC 6487 4.8.8.2. Returns all the deviations that the object has under this name."""
        uri = self._directory + name
        if uri in proof.locations or not proof.locations:  # a `.cer` file names no location
            return proof.deviations
        if self._context.policy.rejects(Rule.CERT_LOCATION):
            raise Rejection(Rule.CERT_LOCATION, proof.locations[0], uri)
        return (*proof.deviations, Rule.CERT_LOCATION.code)

    def _add_statement(self, name: str, file: File, proof: Proof, listed: Collection[str]) -> None:
        payloads, not_after, file_id = self.products.payloads, proof.not_after, file.id
        match proof.statement:
            case Origins(asn, prefixes):
                rows = payloads[VrpRow]
                for packed, prefix, max_length in prefixes:
                    rows.append(_new(VrpRow, (packed, prefix, max_length, asn, not_after, file_id)))
            case Subject() as subject:
                self._check_descent(subject)
                self._add_child(Child(name, file.sha256, not_after, subject))
            case Router(ranges, ski, public_key):
                asns = (asn for first, last in ranges for asn in range(first, last + 1))
                keys = (RouterKeyRow(asn, ski, public_key, not_after, file_id) for asn in asns)
                payloads[RouterKeyRow] += keys
            case Providers(customer, providers):
                named = (ProviderRow(customer, each, not_after, file_id) for each in providers)
                payloads[ProviderRow] += named
            case None if name.endswith(".tak"):
                self.products.tak = check_tak(self._context, name, file, listed)

    def _check_descent(self, subject: Subject) -> None:
        path, deepest = self._context.authority.path, self._context.policy.limits.depth
        if subject.key_id in path:
            raise Rejection(Rule.PATH_LOOP, subject.key_id)
        if len(path) > deepest:
            raise Rejection(Rule.LIMIT_DEPTH, len(path), f"at most {deepest} CAs below the anchor")

    def _add_child(self, child: Child) -> None:
        """A CA may have many certificates. Only the first few, in order of name, are followed."""
        most, directory = self._context.policy.limits.paths, child.subject.directory
        who = child.subject.key_id, directory
        times = self._certified[who] = self._certified.get(who, 0) + 1
        if times <= most:
            self.products.children.append(child)
        elif times == most + 1:
            what = Reason.of(Rule.LIMIT_PATHS, expected=f"at most {most} from one issuer")
            ours = self._directory
            self.products.findings.append(Finding(what, directory, Action.LEFT_OUT.value, ours))
