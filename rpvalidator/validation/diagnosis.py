"""The state of a publication point: its manifest, its CRL and its files (RFC 9286 6).

`diagnose` examines both fresh and remembered manifests, under either policy. It reports what is
wrong, with the letters of draft-ietf-sidr-arch-02 5.4; `point` decides what to do about it.
"""

from dataclasses import dataclass, field

from rpvalidator.model.constraints import Constraints
from rpvalidator.model.findings import Finding, Reason, Rejection
from rpvalidator.model.policy import Policy
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.model.uri import split_file
from rpvalidator.objects.crl import Crl, decode_crl
from rpvalidator.objects.manifest import Manifest, decode_manifest
from rpvalidator.objects.steps import Stepwise, next_step
from rpvalidator.validation.cache_interface import Cache, Copy, File, Listing
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.decoded import decoded, decoded_in_steps
from rpvalidator.validation.path import Authority, check_deviations, check_issued_by
from rpvalidator.validation.proofs import as_reason


@dataclass(frozen=True, slots=True)
class Context:
    """What stays the same while one publication point is judged."""

    authority: Authority
    cache: Cache
    policy: Policy
    clock: Clock
    constraints: Constraints | None = None  # of its trust anchor

    @property
    def directory(self) -> str:
        return self.authority.subject.directory

    def uri(self, name: str) -> str:
        return self.directory + name


@dataclass(slots=True)
class Diagnosis:
    directory: str
    manifest_name: str
    manifest: Manifest | None = None  # set unless it is absent, unusable or revoked
    revoked: bool = False
    crl_name: str = ""
    crl: Crl | None = None  # set if the CA signed it, even when it is stale
    files: Listing = field(default_factory=dict)  # listed, present and with the right hash
    findings: list[Finding] = field(default_factory=list)  # their action is still to be chosen

    def note(self, found: Reason, name: str | None = None, files: tuple[str, ...] = ()) -> None:
        uri = self.directory + (name or self.manifest_name)
        self.findings.append(Finding(found, uri, "", self.directory, files))


@Stepwise
async def diagnose(context: Context, name: str, listing: Listing, newest: Copy | None) -> Diagnosis:
    """Examine the manifest `name` among `listing`. The manifest must not predate `newest`."""
    diagnosis = Diagnosis(context.directory, name)
    manifest = await _acquire_manifest(context, diagnosis, listing, newest)  # 6.2
    if manifest is None:
        return diagnosis

    # The CRL is read even if its hash is wrong, since a newer one may have revoked this manifest.
    certificate = manifest.signed.certificate
    crl_name = _name_of_crl(context, manifest)
    crl = None
    if crl_name in listing:
        crl = await acquire_crl.steps(context, listing[crl_name])
    if isinstance(crl, Crl) and certificate.serial in crl.revoked:
        diagnosis.revoked = True
        diagnosis.note(Reason.of(Rule.MANIFEST_EE_REVOKED, f"serial {certificate.serial}"))
        return diagnosis

    diagnosis.manifest = manifest
    _check_currency(context.clock, diagnosis, manifest)  # 6.3
    _match_files(diagnosis, manifest, listing)  # 6.4 and 6.5
    if not crl_name:
        expected = f"a .crl file on the manifest, at {certificate.crl_uris[0]}"
        diagnosis.note(Reason.of(Rule.CRL_MISSING, expected=expected))
    elif crl is not None and crl_name in diagnosis.files:
        adopt_crl(context.clock, diagnosis, crl_name, crl)
    return diagnosis


@Stepwise
async def acquire_crl(context: Context, file: File) -> Crl | Reason:
    data = context.cache.read(file)
    await next_step()
    try:
        crl = decoded(decode_crl, data)
        await check_issued_by.steps(crl.signature, context.authority)
        check_deviations(crl.deviations, context.policy)
        if context.clock.before(crl.this_update):
            raise Rejection(Rule.CRL_PREMATURE, f"its thisUpdate is {format_time(crl.this_update)}")
    except Exception as error:
        return as_reason(error)
    return crl


def adopt_crl(clock: Clock, diagnosis: Diagnosis, name: str, crl: Crl | Reason) -> None:
    if isinstance(crl, Reason):
        diagnosis.note(crl, name)
        return
    diagnosis.crl_name, diagnosis.crl = name, crl
    if clock.after(crl.next_update):
        due = format_time(crl.next_update)
        diagnosis.note(Reason.of(Rule.CRL_STALE, f"it was due at {due}"), name)


async def _acquire_manifest(
    context: Context, diagnosis: Diagnosis, listing: Listing, newest: Copy | None
) -> Manifest | None:
    name = diagnosis.manifest_name
    cause = f"{name} is absent"
    if name in listing:
        data = context.cache.read(listing[name])
        await next_step()
        try:
            manifest = await _verify_manifest(context, name, data)
            if newest and newest.sha256 != listing[name].sha256:
                _check_newer(context, name, manifest, newest)
            return manifest
        except Exception as error:
            rejected = as_reason(error)
        diagnosis.note(rejected)
        cause = f"{name} was rejected ({rejected.code})"
    diagnosis.note(Reason.of(Rule.MANIFEST_UNAVAILABLE if newest else Rule.MANIFEST_NONE, cause))
    return None


async def _verify_manifest(context: Context, name: str, data: bytes) -> Manifest:
    manifest = await decoded_in_steps(decode_manifest, data, context.policy.limits.manifest_entries)
    certificate = manifest.signed.certificate
    await check_issued_by.steps(certificate.signature, context.authority)
    check_deviations(manifest.signed.deviations, context.policy)
    if context.uri(name) not in certificate.locations:  # RFC 9981 4
        if context.policy.rejects(Rule.MANIFEST_LOCATION):
            raise Rejection(Rule.MANIFEST_LOCATION, certificate.locations[0], context.uri(name))
        manifest = manifest._replace(signed=manifest.signed.breaking(Rule.MANIFEST_LOCATION))
    start = max(manifest.this_update, certificate.not_before)
    if context.clock.before(start):
        raise Rejection(Rule.MANIFEST_PREMATURE, f"it begins at {format_time(start)}")
    return manifest


def _check_newer(context: Context, name: str, manifest: Manifest, held: Copy) -> None:
    """RFC 9286 4.2.1 and RFC 9981 2."""
    clock = context.clock
    if clock.before(held.this_update):
        return  # only a clock that ran ahead can have accepted the held manifest
    # The RFC asks for a later thisUpdate, but a busy CA can issue two manifests in one second.
    earliest = held.this_update + 1 if context.policy.strict else held.this_update
    if manifest.this_update < earliest:
        found, expected = format_time(manifest.this_update), format_time(earliest)
        raise Rejection(Rule.MANIFEST_REPLAYED, f"thisUpdate {found}", f"{expected} or later")
    # The number is not compared once the held manifest is stale, so a CA restored from a backup
    # recovers. Replays are still caught by their thisUpdate.
    if name == held.name and manifest.number <= held.number and not clock.after(held.next_update):
        raise Rejection(Rule.MANIFEST_REPLAYED, f"number {manifest.number}", f"above {held.number}")


def _name_of_crl(context: Context, manifest: Manifest) -> str:
    """The file that is both listed and pointed to (RFC 9829 2). Empty if none is.

    RFC 6481 2.2 fixes its extension.
    """
    for location in manifest.signed.certificate.crl_uris:
        directory, name = split_file(location)
        if directory == context.directory and name.endswith(".crl") and name in manifest.hashes:
            return name
    return ""


def _check_currency(clock: Clock, diagnosis: Diagnosis, manifest: Manifest) -> None:
    not_after = manifest.signed.certificate.not_after
    expired = clock.after(not_after)
    if clock.after(manifest.next_update):
        rule = Rule.MANIFEST_EXPIRED if expired else Rule.MANIFEST_STALE
        diagnosis.note(Reason.of(rule, f"it was due at {format_time(manifest.next_update)}"))
    elif expired:
        diagnosis.note(
            Reason.of(Rule.MANIFEST_EE_EXPIRED, f"its notAfter is {format_time(not_after)}")
        )


def _match_files(diagnosis: Diagnosis, manifest: Manifest, listing: Listing) -> None:
    wrong: list[str] = []
    missing: list[str] = []
    for name, digest in manifest.hashes.items():
        file = listing.get(name)
        if file is None:
            missing.append(name)
        elif file.sha256 != digest:
            wrong.append(name)
        else:
            diagnosis.files[name] = file
    for rule, names in ((Rule.MANIFEST_WRONG_HASH, wrong), (Rule.MANIFEST_MISSING_FILES, missing)):
        if names:
            diagnosis.note(Reason.of(rule, some_of(names)), files=tuple(sorted(names)))


def some_of(names: list[str]) -> str:
    """The first three names, for a message. The finding's `files` has all the names."""
    shown = ", ".join(sorted(names)[:3])
    return shown if len(names) <= 3 else f"{shown} and {counted(len(names) - 3, 'other')}"
