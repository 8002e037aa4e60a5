"""Judging one publication point: the unit of work.

`judge_point` is a pure function. A second call, with the memory that the first call returned, gives
the same result. So a stored result can be used in place of a call.
"""

from dataclasses import dataclass

from rpvalidator.model.findings import Action, Finding, Reason, Status
from rpvalidator.model.policy import ManifestPolicy
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import NEVER
from rpvalidator.objects.crl import Crl
from rpvalidator.objects.manifest import decode_manifest
from rpvalidator.objects.steps import next_step
from rpvalidator.validation.cache_interface import Copy, Listing, Memory
from rpvalidator.validation.decoded import decoded
from rpvalidator.validation.diagnosis import (
    Context,
    Diagnosis,
    acquire_crl,
    adopt_crl,
    diagnose,
    some_of,
)
from rpvalidator.validation.products import ProductChecker, Products
from rpvalidator.validation.proofs import PRODUCT_EXTENSIONS, Proofs

_MOST_OTHER_CAS = 8  # whose manifests or CRLs are read in a directory; a key rollover needs 1
_FEW_FILES = 100
_LONG_NAME = 128  # characters
_INCOMPLETE = (Rule.MANIFEST_WRONG_HASH, Rule.MANIFEST_MISSING_FILES)
_KNOWN_EXTENSIONS = (*PRODUCT_EXTENSIONS, ".crl", ".mft")


@dataclass(frozen=True, slots=True)
class Judgement:
    action: Action | None  # None if nothing was wrong
    products: Products
    memory: Memory
    crl_expires: int
    lapses: int  # when its manifest or CRL ends


@dataclass(frozen=True, slots=True)
class _Choice:
    action: Action | None
    diagnosis: Diagnosis | None = None  # of the files that will be used
    listing: Listing | None = None


async def judge_point(
    context: Context, present: Listing, memory: Memory, known: Proofs
) -> Judgement:
    name = _manifest_name(context, memory)
    fresh = await diagnose.steps(context, name, present, memory.latest)
    memory = _remember(context, memory, fresh, present)
    return await _judge(context, fresh, present, memory, known)


async def judge_failed_point(
    context: Context, why: Reason, memory: Memory, known: Proofs
) -> Judgement:
    """For a point whose files cannot be examined, which is a failed fetch (RFC 9286 6.6)."""
    failed = Diagnosis(context.directory, _manifest_name(context, memory))
    failed.note(why)
    return await _judge(context, failed, {}, memory, known)


def lists_most_files(context: Context, present: Listing, memory: Memory) -> bool:
    """Whether the point's own manifest lists at least half of the files in its directory."""
    fresh = diagnose(context, _manifest_name(context, memory), present, memory.latest)
    return 2 * len(fresh.files) >= len(present)


async def _judge(
    context: Context, fresh: Diagnosis, present: Listing, memory: Memory, known: Proofs
) -> Judgement:
    choice = _choose(context, fresh, present, memory)
    products, crl_expires = await _products_of(context, choice, known)
    await next_step()
    _report(context, products, fresh, choice, present, memory)
    used = choice.diagnosis.manifest if choice.diagnosis else None
    ends = [used.next_update, used.signed.certificate.not_after] if used else []
    ends += [memory.latest.next_update] if memory.latest else []
    return Judgement(choice.action, products, memory, crl_expires, min([crl_expires, *ends]))


def _manifest_name(context: Context, memory: Memory) -> str:
    """RFC 9981 3: keep the remembered manifest's name while the certificate still lists it."""
    names = context.authority.subject.manifests
    return memory.latest.name if memory.latest and memory.latest.name in names else names[0]


def _remember(context: Context, memory: Memory, fresh: Diagnosis, present: Listing) -> Memory:
    if fresh.manifest is None:
        return memory
    name, manifest, held = fresh.manifest_name, fresh.manifest, memory.latest
    files = fresh.files | {name: present[name]}
    renamed_from = held.name if held and held.name != name else None
    if held and held.sha256 == present[name].sha256:
        renamed_from = renamed_from or held.renamed_from
        if fresh.findings:  # files that have gone missing under this manifest stay held
            files = context.cache.listing(held.file_ids) | files
    file_ids = tuple(file.id for file in files.values())
    dates = manifest.this_update, manifest.next_update
    copy = Copy(name, present[name].sha256, manifest.number, *dates, renamed_from, file_ids)
    return Memory(copy, memory.last_good if fresh.findings else copy)


def _choose(context: Context, fresh: Diagnosis, present: Listing, memory: Memory) -> _Choice:
    """Follow RFC 9286 6.6. Under `warn`, follow the draft instead if that gives a usable CRL."""
    if not fresh.findings:
        return _Choice(None, fresh, present)
    if context.policy.manifests is ManifestPolicy.WARN:
        choice = _choose_under_warn(context, fresh, present, memory)
        if choice.diagnosis and choice.diagnosis.crl:
            return choice
    if memory.last_good:
        choice = _use_remembered_copy(context, memory.last_good, Action.LAST_GOOD)
        if choice.diagnosis and not choice.diagnosis.findings:
            return choice
    return _Choice(Action.NOTHING)


def _choose_under_warn(
    context: Context, fresh: Diagnosis, present: Listing, memory: Memory
) -> _Choice:
    """draft-ietf-sidr-arch-02 5.4.2."""
    if fresh.manifest:
        incomplete = any(each.reason.code in _INCOMPLETE for each in fresh.findings)
        return _Choice(Action.REST if incomplete else Action.PROCEEDED, fresh, present)
    if memory.latest and not fresh.revoked:
        return _use_remembered_copy(context, memory.latest, Action.EARLIER_MANIFEST)

    unlisted = Diagnosis(context.directory, fresh.manifest_name, files=present)
    names = sorted(name for name in present if name.endswith(".crl"))[: 1 + _MOST_OTHER_CAS]
    candidates = ((name, acquire_crl(context, present[name])) for name in names)
    signed = ((name, crl) for name, crl in candidates if isinstance(crl, Crl))
    if newest := max(signed, key=lambda each: each[1].this_update, default=None):
        adopt_crl(context.clock, unlisted, *newest)
    else:
        fresh.note(Reason.of(Rule.CRL_MISSING, expected="a CRL signed by this CA"))
    return _Choice(Action.EVERY_FILE, unlisted, present)


def _use_remembered_copy(context: Context, copy: Copy, action: Action) -> _Choice:
    listing = context.cache.listing(copy.file_ids)
    return _Choice(action, diagnose(context, copy.name, listing, None), listing)


async def _products_of(context: Context, choice: _Choice, known: Proofs) -> tuple[Products, int]:
    used, listing = choice.diagnosis, choice.listing
    if used is None or used.crl is None or listing is None:
        return Products(), NEVER
    checker = ProductChecker(context, used.crl_name, used.crl)
    checker.accept(used.crl_name, listing[used.crl_name], used.crl.deviations)
    if used.manifest:
        checker.accept_manifest(used.manifest_name, listing[used.manifest_name], used.manifest)
    listed = used.manifest.hashes if used.manifest else ()
    await checker.gather(used.files, known, listed)
    # If the operator accepts a stale CRL, its nextUpdate must not make the payloads expire.
    stale = context.clock.after(used.crl.next_update)
    return checker.products, NEVER if stale else used.crl.next_update


def _report(
    context: Context,
    products: Products,
    fresh: Diagnosis,
    choice: _Choice,
    present: Listing,
    memory: Memory,
) -> None:
    """Add the point's own findings, and a status for each file that has none yet."""
    findings = list(fresh.findings)
    if choice.diagnosis and choice.diagnosis is not fresh:
        stale = (each for each in choice.diagnosis.findings if each.reason.code == Rule.CRL_STALE)
        findings += stale
    for finding in findings:
        products.findings.append(finding._replace(action=str(choice.action)))
        for faulty in finding.files or (finding.uri.removeprefix(context.directory),):
            if faulty in present:
                products.note_status(faulty, present[faulty], Status.INVALID)
    if fresh.manifest and fresh.crl:  # both are valid, even if a listed file is not
        for name in (fresh.manifest_name, fresh.crl_name):
            products.note_status(name, present[name], Status.VALID)
    answers_for_all = _answers_for_every_file(fresh, present, memory)
    for name in (present if answers_for_all else fresh.files).keys() - products.statuses.keys():
        products.note_status(name, present[name], Status.IGNORED)
    if fresh.manifest:
        own = present if answers_for_all else fresh.files
        products.findings += _notices(context, fresh, own, memory)


def _answers_for_every_file(fresh: Diagnosis, present: Listing, memory: Memory) -> bool:
    """Whether the point reports on the files in its directory that its manifest does not list.

    Any number of certificates can name one directory. If each reported on every file, a few
    megabytes would cost gigabytes. So a point must have signed for about as many files itself, or
    have one of only a few manifests there.
    """
    most = _FEW_FILES + 2 * len(memory.latest.file_ids if memory.latest else ())
    if len(present) <= most and sum(map(len, present)) <= most * _LONG_NAME:
        return True
    if fresh.manifest is None:
        return False
    return sum(name.endswith(".mft") for name in present) <= 1 + _MOST_OTHER_CAS


def _notices(context: Context, fresh: Diagnosis, present: Listing, memory: Memory) -> list[Finding]:
    assert fresh.manifest and memory.latest
    directory, location = context.directory, context.uri(fresh.manifest_name)
    notices = []
    if old_name := memory.latest.renamed_from:
        what = Reason.of(Rule.MANIFEST_RENAMED, f"it was {old_name}")
        notices.append(Finding(what, location, Action.PROCEEDED.value, directory))
    unlisted = present.keys() - fresh.manifest.hashes.keys() - {fresh.manifest_name}
    unsupported = [name for name in fresh.files if not name.endswith(_KNOWN_EXTENSIONS)]
    checklists = {name for name in unsupported if name.endswith(".sig")}
    for rule, names in (
        (Rule.MANIFEST_UNLISTED_FILES, _without_files_of_other_cas(context, unlisted, present)),
        (Rule.OBJECT_UNSUPPORTED, sorted(set(unsupported) - checklists)),
        (Rule.RSC_PUBLISHED, sorted(checklists)),
    ):
        if names:
            what = Reason.of(rule, some_of(names))
            notices.append(Finding(what, location, Action.IGNORED.value, directory, tuple(names)))
    return notices


def _without_files_of_other_cas(
    context: Context, unlisted: set[str], present: Listing
) -> list[str]:
    """Leave out the files of other CAs that share the directory (RFC 9286 6.1)."""
    for name in sorted(each for each in unlisted if each.endswith(".mft"))[:_MOST_OTHER_CAS]:
        data = context.cache.read(present[name])
        try:
            other = decoded(decode_manifest, data, context.policy.limits.manifest_entries)
        except Exception:  # this manifest is not used, so its faults do not matter
            continue
        if other.signed.certificate.signature.authority_key_id != context.authority.subject.key_id:
            unlisted = unlisted - other.hashes.keys() - {name}
    return sorted(unlisted)
