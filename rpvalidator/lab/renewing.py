"""Keeping, renewing, issuing or revoking objects so that each CA matches the plan."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from hashlib import sha256
from typing import Unpack

from rpvalidator.lab.authority import Authority, Practice, Terms
from rpvalidator.lab.drafts import CertificateDraft, SignedDraft
from rpvalidator.lab.keys import Keyring, describe_router_key
from rpvalidator.lab.plan import (
    Aspa,
    Ca,
    Contact,
    NamedDefect,
    Plan,
    PrefixList,
    Product,
    Roa,
    Router,
    Tak,
)
from rpvalidator.lab.repository import Repository
from rpvalidator.lab.state import CaState, Issued, Revocation, State
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import DAY, MINUTE
from rpvalidator.model.uri import split_file

# Objects are backdated, so that a validator with a slow clock accepts them at once.
BACKDATE = 5 * MINUTE
_STALE_AFTER = 2  # a deliberately stale manifest is stale this many seconds after its thisUpdate


class Issuance:
    """Issues the objects of one build into `repository.files`. Only keys are written to disk."""

    def __init__(
        self, plan: Plan, earlier: State, repository: Repository, keyring: Keyring, clock: int
    ) -> None:
        now = clock - BACKDATE
        # RFC 9286 4.2.1: thisUpdate must advance. That cannot hold if the clock was set back.
        if earlier.issued_at + _STALE_AFTER < clock:
            now = max(now, earlier.issued_at + 1)
        lives = (life + clock - now for life in (plan.certificate_life, plan.manifest_life))
        self.practice = Practice(now, keyring.new_key, *lives)
        self.plan, self.earlier, self.repository, self.keyring = plan, earlier, repository, keyring
        self._anchors = plan.anchors
        self.tally: Counter[str] = Counter()
        self.cas: dict[str, _CaIssuance] = {}

    def run(self) -> dict[str, CaState]:
        for ca in self.plan.cas:
            self._certify(ca)
        for ca in self.plan.cas:
            for product in ca.products:
                self._issue(ca, product)
        removed = {
            name: self._removed(state)
            for name, state in self.earlier.cas.items()
            if name not in self.cas
        }
        return removed | {ca.name: self.cas[ca.name].publish(ca.warning) for ca in self.plan.cas}

    def tal(self, anchor: Ca) -> str:
        return self.cas[anchor.name].authority.tal(self.plan.rrdp + anchor.file)

    def _certify(self, ca: Ca) -> None:
        before = self.earlier.cas.get(ca.name)
        key = self.keyring.of_ca(ca.name, before.key_id if before else None)
        directory = f"{self.plan.rsync}{ca.name}/"
        subject = Authority(ca.name, self.practice, self.repository, key, directory)
        own = self.cas[ca.name] = _CaIssuance(
            self, subject, before or CaState(key.identifier.hex())
        )
        description = [str(ca.resources), key.identifier.hex(), directory, self.plan.rrdp]
        if ca.issuer:
            subject.certificate_uri = self.cas[ca.issuer].authority.directory + ca.file
            successors = (each.name for each in self._anchors if each.predecessor == ca.issuer)
            for issuer in (self.cas[name] for name in (ca.issuer, *successors)):
                sign = partial(issuer.authority.certify, subject, ca.resources)
                issuer.product(ca, description, sign)
        else:
            subject.certificate_uri = self.plan.rsync + ca.file
            own.self_sign(ca, description)

    def _issue(self, ca: Ca, product: Product) -> None:
        issuer = self.cas[ca.name]
        authority = issuer.authority
        match product:
            case Roa():
                sign = partial(authority.roa, product.asn, *product.entries)
            case Aspa():
                sign = partial(authority.aspa, product.customer, *product.providers)
            case PrefixList():
                sign = partial(authority.prefix_list, product.asn, *product.prefixes)
            case Contact():
                sign = partial(authority.ghostbusters, dict(product.properties))
            case Router():
                self._issue_router(ca, product)
                return
            case Tak():
                self._issue_tak(issuer, product)
                return
        issuer.product(product, [product.description], sign)

    def _issue_tak(self, issuer: "_CaIssuance", tak: Tak) -> None:
        def key_of(name: str) -> bytes:
            https = f"{self.plan.rrdp}{name}.cer"
            return self.cas[name].authority.ta_key(https, comments=tak.comments)

        names = issuer.authority.name, tak.predecessor, tak.successor
        keys = [key_of(name) if name else None for name in names]
        description = [sha256(key or b"").hexdigest() for key in keys]
        issuer.product(tak, description, partial(issuer.authority.tak, *keys))

    def _issue_router(self, ca: Ca, router: Router) -> None:
        issuer = self.cas[ca.name]
        authority, request = issuer.authority, router.request
        key = (
            request.key if request else self.keyring.of_router(ca.name, router.name, ca.predecessor)
        )
        key_id = describe_router_key(key)[1].hex().upper()
        # RFC 6487 4.5: two routers of one AS still need different names.
        serial_number = (request and request.router_id) or key_id
        sign = partial(authority.router, *router.asns, key=key, serial_number=serial_number)
        issuer.product(router, [*map(str, router.asns), key_id, serial_number], sign)

    def _removed(self, state: CaState) -> CaState:
        """A removed CA keeps its numbers. If it returns, its manifest is not a replay."""
        known = {each.serial for each in state.revoked}
        revoked = [
            Revocation(each.serial, self.practice.now, each.not_after)
            for each in state.issued.values()
            if each.serial not in known
        ]
        self.tally["withdrawn"] += sum(not uri.endswith(".mft") for uri in state.issued)
        return replace(state, issued={}, revoked=state.revoked + revoked)


class _CaIssuance:
    """Issues the objects of one CA, and reuses unchanged objects from the previous build."""

    def __init__(self, issuance: Issuance, authority: Authority, before: CaState) -> None:
        self.authority = authority
        self._issuance, self._before = issuance, before
        self._issued: dict[str, Issued] = {}
        authority.last_serial, authority.number = before.last_serial, before.number
        # RFC 5280 3.3: an entry may be dropped once a CRL has listed it after its expiry.
        authority.revoked = {
            each.serial: min(each.revoked_at, authority.practice.now)
            for each in before.revoked
            if each.not_after >= issuance.earlier.issued_at
        }

    def product(
        self, wanted: Ca | Product, description: list[str], sign: Callable[..., str]
    ) -> None:
        authority, file = self.authority, wanted.file

        def signed(**terms: Unpack[Terms]) -> bytes:
            return authority.products[sign(**terms)]

        issued = self._keep_or_issue(authority.directory + file, description, wanted.defect, signed)
        authority.products[file], authority.serials[file] = issued.data, issued.serial
        if wanted.defect is NamedDefect.REVOKED:
            authority.revoke(file)

    def self_sign(self, ca: Ca, description: list[str]) -> None:
        authority = self.authority
        sign = partial(authority.self_sign, ca.resources)
        issued = self._keep_or_issue(authority.certificate_uri, description, ca.defect, sign)
        authority.repository.files[authority.certificate_uri] = issued.data

    def publish(self, warning: str | None) -> CaState:
        """Revoke all that was not kept, and issue the next CRL and manifest."""
        authority, before, now = self.authority, self._before, self.authority.practice.now
        kept = {each.serial for each in self._issued.values()}
        for uri, old in before.issued.items():
            # A trust anchor's own certificate is never revoked, only replaced.
            if old.serial not in kept and uri != authority.certificate_uri:
                authority.revoked.setdefault(old.serial, now)
            self._issuance.tally["withdrawn"] += uri not in self._issued and uri[-4:] != ".mft"

        end = now + authority.practice.manifest_life
        if warning is None:
            authority.publish()
        elif warning == "A":  # a missing manifest would give a new validator warning B
            authority.publish(next_update=now + 1, not_after=end)
        else:
            publish_with_warning(authority, warning)
        name = authority.manifest_name
        self._issued[authority.directory + name] = Issued(
            [], authority.serials[name], now, end, b""
        )

        ends = {each.serial: each.not_after for each in before.revoked}
        for each in (*before.issued.values(), *self._issued.values()):
            ends[each.serial] = each.not_after
        revoked = [Revocation(serial, at, ends[serial]) for serial, at in authority.revoked.items()]
        return CaState(
            before.key_id, authority.last_serial, authority.number, self._issued, revoked
        )

    def _keep_or_issue(
        self,
        uri: str,
        description: list[str],
        defect: NamedDefect | None,
        sign: Callable[..., bytes],
    ) -> Issued:
        authority, issuance = self.authority, self._issuance
        life = issuance.plan.certificate_life
        terms = [*description, authority.certificate_uri, f"{life}s", str(defect or "sound")]
        issued = self._before.issued.get(uri)
        is_unchanged = issued is not None and issued.terms == terms
        if issued and is_unchanged and not self._needs_renewal(issued):
            issuance.tally["kept"] += 1
        else:
            issuance.tally["renewed" if is_unchanged else "issued"] += 1
            chosen = _terms_for(defect, authority.practice)
            data = sign(file=split_file(uri)[1], **chosen)
            now = authority.practice.now
            issued = Issued(terms, authority.last_serial, now, chosen["not_after"], data)
        self._issued[uri] = issued
        return issued

    def _needs_renewal(self, issued: Issued) -> bool:
        """True in the last third of its lifetime, or if it would expire before the manifest."""
        plan, age = self._issuance.plan, self.authority.practice.now - issued.issued_at
        margin = max(plan.certificate_life // 3, plan.manifest_life)
        return not 0 <= age < plan.certificate_life - margin


def _terms_for(defect: NamedDefect | None, practice: Practice) -> Terms:
    now, life = practice.now, practice.certificate_life
    match defect:
        case NamedDefect.EXPIRED:
            return Terms(not_before=now - DAY, not_after=now)
        case NamedDefect.NOT_YET_VALID:
            return Terms(not_before=now + life, not_after=now + 2 * life)
        case NamedDefect.BAD_SIGNATURE:
            return Terms(not_after=now + life, defect=partial(_sign_with_another_key, practice))
    return Terms(not_after=now + life)


def _sign_with_another_key(practice: Practice, draft: CertificateDraft | SignedDraft) -> None:
    draft.signer = practice.new_key()
