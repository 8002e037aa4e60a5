"""Building a lab: keeping, renewing, issuing or revoking objects until it matches the plan."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path

from rpvalidator.lab.authority import Authority, Practice, Terms
from rpvalidator.lab.directory import CaState, Delta, Issued, LabDirectory, Revocation, State
from rpvalidator.lab.keys import Key, describe_router_key
from rpvalidator.lab.plan_file import Ca, Plan, Product, Router, SignedObject, Tak
from rpvalidator.lab.repository import Repository
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.errors import Error
from rpvalidator.model.times import DAY, MINUTE

# Objects are backdated, so that a validator with a slow clock accepts them at once.
BACKDATE = 5 * MINUTE
_STALE_AFTER = 2  # a deliberately stale manifest is stale this many seconds after its thisUpdate


@dataclass(frozen=True, slots=True)
class Built:
    state: State
    tally: Counter[str]  # certificates and signed objects issued, renewed, kept and withdrawn
    next_update: int
    too_late_for_b: list[str]  # CAs that ask for warning B but have already published a manifest


def build(plan: Plan, lab: LabDirectory, clock: int, new_key: Callable[[], Key] = Key) -> Built:
    try:
        with lab.locked():
            return _Build(plan, lab, clock, new_key).run()
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        raise Error(f"cannot build in {lab.root}: {where}{error.strerror or error}") from None


class _Build:
    def __init__(
        self, plan: Plan, lab: LabDirectory, clock: int, new_key: Callable[[], Key]
    ) -> None:
        self.plan, self.lab, self.earlier = plan, lab, lab.state() or State()
        self.anchors = [ca for ca in plan.cas if ca.issuer is None]
        self.now = clock - BACKDATE
        # RFC 9286 4.2.1: thisUpdate must advance. That cannot hold if the clock was set back.
        if self.earlier.issued_at + _STALE_AFTER < clock:
            self.now = max(self.now, self.earlier.issued_at + 1)
        lives = (life + clock - self.now for life in (plan.certificate_life, plan.manifest_life))
        self.practice = Practice(self.now, new_key, *lives)
        self.next_update = self.now + self.practice.manifest_life
        self.repository = Repository(plan.rsync, plan.rrdp, bounds_deltas=True)
        self.authorities: dict[str, Authority] = {}
        self.tally: Counter[str] = Counter()  # of certificates and signed objects
        self.issued: dict[str, dict[str, Issued]] = defaultdict(dict)  # by CA, and then by URI

    def run(self) -> Built:
        plan, earlier, repository = self.plan, self.earlier, self.repository
        self.lab.check_room_for(anchor.name for anchor in self.anchors)
        cas = self._issue_all()
        with self.lab.staging() as draft:
            self._write_tree(draft)
            if (earlier.rsync, earlier.rrdp) == (plan.rsync, plan.rrdp):
                self._resume_session(draft)
            repository.write_rrdp(draft / "rrdp")
            for ca in self.anchors:
                (draft / "rrdp" / ca.file).write_bytes(repository.files[plan.rsync + ca.file])
                tal = self.authorities[ca.name].tal(plan.rrdp + ca.file)
                (draft / f"{ca.name}.tal").write_text(tal)
            state = State(
                build=earlier.build + 1,
                issued_at=self.now,
                rsync=plan.rsync,
                rrdp=plan.rrdp,
                session=repository.session,
                serial=repository.serial,
                deltas=[Delta(*each) for each in repository.deltas.items()],
                anchors=[anchor.name for anchor in self.anchors if not anchor.predecessor],
                cas=cas,
                files=repository.files,
            )
            self.lab.publish(draft, state)
        too_late = [
            ca.name
            for ca in plan.cas
            if ca.warning == "B" and f"{plan.rsync}{ca.name}/{ca.name}.mft" in earlier.files
        ]
        return Built(state, self.tally, self.next_update, too_late)

    def _issue_all(self) -> dict[str, CaState]:
        """Fills the repository in memory. Only keys are written to disk."""
        for ca in self.plan.cas:
            self._certify(ca)
        for ca in self.plan.cas:
            for product in ca.products:
                self._issue(ca, product)
        self.tally["withdrawn"] = sum(
            uri not in self.issued[name] and not uri.endswith(".mft")
            for name, before in self.earlier.cas.items()
            for uri in before.issued
        )
        removed = {
            name: self._removed(before)
            for name, before in self.earlier.cas.items()
            if name not in self.authorities
        }
        return removed | {ca.name: self._publish(ca) for ca in self.plan.cas}

    def _certify(self, ca: Ca) -> None:
        before = self.earlier.cas.get(ca.name)
        key = self.lab.ca_key(ca.name, before.key_id if before else None, self.practice.new_key)
        directory = f"{self.plan.rsync}{ca.name}/"
        subject = Authority(ca.name, self.practice, self.repository, key, directory)
        if before:
            subject.last_serial, subject.number = before.last_serial, before.number
        self.authorities[ca.name] = subject
        description = [str(ca.resources), key.identifier.hex(), directory, self.plan.rrdp]
        if ca.issuer:
            subject.certificate_uri = self.authorities[ca.issuer].directory + ca.file
            successors = (each.name for each in self.anchors if each.predecessor == ca.issuer)
            for issuer in (self.authorities[name] for name in (ca.issuer, *successors)):
                sign = partial(issuer.certify, subject, ca.resources)
                self._keep_or_issue(issuer, ca, description, sign)
        else:
            subject.certificate_uri = self.plan.rsync + ca.file
            self._keep_or_issue(subject, ca, description, partial(subject.self_sign, ca.resources))

    def _issue(self, ca: Ca, product: Product) -> None:
        issuer = self.authorities[ca.name]
        match product:
            case SignedObject():
                description = [product.description]
                sign = partial(product.issue, issuer, *product.arguments)
            case Router(name=name, asns=asns, request=request):
                owner = ca.name, name, ca.predecessor
                key = request.key if request else self.lab.router_key(*owner)
                key_id = describe_router_key(key)[1].hex().upper()
                # RFC 6487 4.5: two routers of one AS still need different names.
                serial_number = (request and request.router_id) or key_id
                description = [*map(str, asns), key_id, serial_number]
                sign = partial(issuer.router, *asns, key=key, serial_number=serial_number)
            case Tak():
                names = ca.name, ca.predecessor, product.successor
                keys = [self._ta_key(name, product.comments) if name else None for name in names]
                description = [sha256(each or b"").hexdigest() for each in keys]
                sign = partial(issuer.tak, *keys)
        self._keep_or_issue(issuer, product, description, sign)

    def _ta_key(self, name: str, comments: list[str]) -> bytes:
        return self.authorities[name].ta_key(f"{self.plan.rrdp}{name}.cer", comments=comments)

    def _keep_or_issue(
        self,
        issuer: Authority,
        wanted: Ca | Product,
        description: list[str],
        sign: Callable[..., object],
    ) -> None:
        uri, files, name = issuer.directory + wanted.file, issuer.products, wanted.file
        if isinstance(wanted, Ca) and not wanted.issuer:  # on no manifest
            uri, files, name = issuer.certificate_uri, self.repository.files, issuer.certificate_uri
        life = self.plan.certificate_life
        terms = [*description, issuer.certificate_uri, f"{life}s", wanted.defect or "sound"]
        issued = self._before(issuer).issued.get(uri)
        is_unchanged = issued is not None and issued.terms == terms
        if issued and is_unchanged and not self._needs_renewal(issued):
            self.tally["kept"] += 1
            files[name] = issued.data
        else:
            self.tally["renewed" if is_unchanged else "issued"] += 1
            chosen = _terms_for(wanted.defect, self.practice)
            sign(file=wanted.file, **chosen)
            issued = Issued(terms, issuer.last_serial, self.now, chosen["not_after"], files[name])
        self.issued[issuer.name][uri] = issued
        if wanted.defect == "revoked":
            issuer.revoked[issued.serial] = self.now

    def _needs_renewal(self, issued: Issued) -> bool:
        """True in the last third of its lifetime, or if it would expire before the manifest."""
        life = self.plan.certificate_life
        margin = max(life // 3, self.plan.manifest_life)
        return not 0 <= self.now - issued.issued_at < life - margin

    def _before(self, authority: Authority) -> CaState:
        return self.earlier.cas.get(authority.name) or CaState(authority.key.identifier.hex())

    def _publish(self, ca: Ca) -> CaState:
        """Revoke all that was not kept, and issue the next CRL and manifest."""
        authority, issued, now = self.authorities[ca.name], self.issued[ca.name], self.now
        before = self._before(authority)
        # RFC 5280 3.3: an entry may be dropped once a CRL has listed it after its expiry.
        for each in before.revoked:
            if each.not_after >= self.earlier.issued_at:
                authority.revoked[each.serial] = min(each.revoked_at, now)
        for uri, old in before.issued.items():
            # A trust anchor's own certificate is never revoked, only replaced.
            if issued.get(uri) != old and uri != authority.certificate_uri:
                authority.revoked.setdefault(old.serial, now)

        if ca.warning is None:
            authority.publish()
        elif ca.warning == "A":  # a missing manifest would give a new validator warning B
            authority.publish(next_update=now + 1, not_after=self.next_update)
        else:
            publish_with_warning(authority, ca.warning)
        serial = authority.serials[authority.manifest_name]
        manifest = Issued([], serial, now, self.next_update, b"")
        issued[authority.directory + authority.manifest_name] = manifest

        ends = {each.serial: each.not_after for each in before.revoked}
        for record in (*before.issued.values(), *issued.values()):
            ends[record.serial] = record.not_after
        revoked = [Revocation(serial, at, ends[serial]) for serial, at in authority.revoked.items()]
        return CaState(before.key_id, authority.last_serial, authority.number, issued, revoked)

    def _removed(self, before: CaState) -> CaState:
        """A removed CA keeps its numbers. If it returns, its manifest is not a replay."""
        known = {each.serial for each in before.revoked}
        revoked = [
            Revocation(each.serial, self.now, each.not_after)
            for each in before.issued.values()
            if each.serial not in known
        ]
        return replace(before, issued={}, revoked=before.revoked + revoked)

    def _write_tree(self, draft: Path) -> None:
        names = [f"mirror/{uri.removeprefix('rsync://')}" for uri in self.repository.files]
        self.lab.carry_over(draft, names)
        self.repository.write_tree(draft / "mirror")
        # rsync compares sizes and times in whole seconds. `now` is different for every build.
        for path in (draft / name for name in names):
            if path.stat().st_nlink == 1:
                os.utime(path, (self.now, self.now))

    def _resume_session(self, draft: Path) -> None:
        """Keep the files that the previous notification lists. A client may still fetch them."""
        repository, earlier = self.repository, self.earlier
        repository.session, repository.serial = earlier.session, earlier.serial
        repository.announced = earlier.files
        self.lab.carry_over(draft, [f"rrdp/{repository.path_of(earlier.serial, 'snapshot')}"])
        for delta in earlier.deltas:
            name = f"rrdp/{repository.path_of(delta.serial, 'delta')}"
            self.lab.carry_over(draft, [name])
            path = draft / name
            if path.exists() and sha256(path.read_bytes()).hexdigest() == delta.sha256:
                repository.deltas[delta.serial] = delta.sha256
            else:  # RFC 8182 3.5.1.3: the listed deltas must have no gap
                repository.deltas.clear()


def _terms_for(defect: str | None, practice: Practice) -> Terms:
    now, life = practice.now, practice.certificate_life
    match defect:
        case "expired":
            return Terms(not_before=now - DAY, not_after=now)
        case "not-yet-valid":
            return Terms(not_before=now + life, not_after=now + 2 * life)
        case "bad-signature":
            wrong = practice.new_key()
            return Terms(not_after=now + life, defect=lambda draft: setattr(draft, "signer", wrong))
    return Terms(not_after=now + life)
