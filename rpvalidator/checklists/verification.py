"""`verify-checklist`: the outcome for a checklist and its files, as JSON and as text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rpvalidator.checklists.matching import (
    CheckedFile,
    FileState,
    GivenFile,
    UnusedEntry,
    check_files,
    unused_entries,
)
from rpvalidator.checklists.path import validate_checklist
from rpvalidator.explain.explanation import time_or_none
from rpvalidator.explain.outside_file import Assessment, assessment_lines
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_time
from rpvalidator.objects.checklist import Checklist
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.result.published import Published


@dataclass(frozen=True, slots=True)
class Verification:
    name: str  # of the checklist's file
    as_of: int
    assessment: Assessment
    checklist: Checklist | None  # only if it is valid
    files: Sequence[CheckedFile]
    unused: Sequence[UnusedEntry] = ()
    warnings: Sequence[str] = ()

    @property
    def failed(self) -> int:
        return sum(each.state is not FileState.VALID for each in self.files)

    @property
    def state(self) -> str:
        return "valid" if self.checklist and not self.failed else "invalid"

    @property
    def summary(self) -> str:
        if self.checklist is None:
            return f"the checklist cannot be validated: {self.assessment.summary}"
        files = counted(len(self.files), "file")
        if self.failed:
            return f"the checklist is valid, but does not match {self.failed:,} of {files}"
        outcome = f"lists {files}" if self.files else "no file was given"
        return f"the checklist is valid, and {outcome}"


def verify(
    published: Published, name: str, data: bytes, files: Sequence[GivenFile]
) -> Verification:
    """RFC 9323 6."""
    assessment, checklist = validate_checklist(published, name, data)
    warnings = list(_doubts(published, assessment))
    if checklist is None:
        unchecked = [CheckedFile(each, FileState.UNCHECKED) for each in files]
        return Verification(name, published.now, assessment, None, unchecked, (), warnings)
    checked = check_files(checklist.entries, files)
    if unused := unused_entries(checklist.entries, files):
        entries = counted(len(checklist.entries), "entry", "entries")
        warnings.append(f"no file was verified for {len(unused):,} of the checklist's {entries}")
    return Verification(name, published.now, assessment, checklist, checked, unused, warnings)


def _doubts(published: Published, assessment: Assessment) -> Iterator[str]:
    """Why a new sync could give another answer."""
    if published.run.fixed_time:
        yield f"the result has a fixed time, so this answer is as of {format_time(published.now)}"
    elif published.is_stale:
        yield (
            f"this result is stale ({published.age_in_words}), so a revocation may be missed; "
            "run `rpvalidator sync`"
        )
    if not published_setup(published.connection).files:
        yield "an earlier release made this result, so no constraints apply; run `rpvalidator sync`"
    for link in assessment.chain:
        for finding in link.findings:
            yield f"a CA on the path is in trouble: {finding.uri}: {finding.message}"


def verification_record(verification: Verification) -> dict[str, object]:
    checklist = verification.checklist
    return {
        "state": verification.state,
        "summary": verification.summary,
        "as_of": format_time(verification.as_of),
        "resources": checklist.resources.items() if checklist else [],
        "signing_time": time_or_none(checklist.signed.signing_time if checklist else None),
        "not_after": time_or_none(checklist.signed.certificate.not_after if checklist else None),
        "files": [
            {"file": path, "name": name, "sha256": digest.hex(), "state": state, "listed_as": names}
            for (path, (name, digest)), state, names in verification.files
        ],
        "unused": [
            {"name": name, "sha256": digest.hex(), "same_content": paths}
            for (name, digest), paths in verification.unused
        ],
        "warnings": verification.warnings,
        "verdict": verification.assessment.record(),
    }


def verification_text(verification: Verification) -> Iterator[str]:
    return (printable(line) + "\n" for line in _lines(verification))


def _lines(verification: Verification) -> Iterator[str]:
    yield f"{verification.state.upper()}: {verification.summary}"
    checklist = verification.checklist
    if checklist is None:
        yield from assessment_lines(verification.assessment, verification.name)
        return
    rows = [
        ("signed with", str(checklist.resources)),
        ("trust anchor", verification.assessment.chain[0].ta),
        ("issuer", verification.assessment.chain[-1].uri),
        ("signing time", time_or_none(checklist.signed.signing_time)),
        ("not after", format_time(checklist.signed.certificate.not_after)),
        *((each.state.value, _describe_file(each)) for each in verification.files),
        *(("unused", _describe_unused(each)) for each in verification.unused),
    ]
    yield from (f"  {label:<14}{text}" for label, text in rows if text)


def _describe_file(file: CheckedFile) -> str:
    path = file.given.path
    if file.state is FileState.VALID or not file.listed_as:
        return path
    need = "" if file.given.entry.name else ", which needs that file without --filename-unaware"
    forms = (
        "without a name, which needs --filename-unaware" if name is None else f"as {name}{need}"
        for name in file.listed_as
    )
    return f"{path} (its content is listed {' and '.join(forms)})"


def _describe_unused(unused: UnusedEntry) -> str:
    (name, digest), paths = unused
    text = f"SHA-256 {digest.hex()}" if name is None else name
    return f"{text} (the same content as {', '.join(paths)})" if paths else text
