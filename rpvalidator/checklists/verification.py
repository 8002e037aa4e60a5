"""`verify-checklist`: the outcome for a checklist and its files."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rpvalidator.checklists.matching import (
    CheckedFile,
    GivenFile,
    UnusedEntry,
    check_files,
    unused_entries,
)
from rpvalidator.explain.explanation import time_or_none
from rpvalidator.explain.outside_file import Assessment, validate_checklist
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.result.published import Published


class Verification(NamedTuple):
    """The names of the fields are the documented keys of its JSON."""

    state: str
    summary: str
    as_of: int
    resources: tuple[str, ...]  # this and the two times are given only for a valid checklist
    signing_time: int | None
    not_after: int | None
    files: tuple[CheckedFile, ...]
    unused: tuple[UnusedEntry, ...]
    warnings: tuple[str, ...]
    verdict: Assessment

    def lines(self, name: str) -> Iterator[str]:
        yield f"{self.state.upper()}: {self.summary}"
        if not self.resources:
            yield from self.verdict.lines(name)
            return
        rows = [
            ("signed with", ", ".join(self.resources)),
            ("trust anchor", self.verdict.chain[0].ta),
            ("issuer", self.verdict.chain[-1].uri),
            ("signing time", time_or_none(self.signing_time)),
            ("not after", time_or_none(self.not_after)),
            *((each.state, str(each)) for each in self.files),
            *(("unused", str(each)) for each in self.unused),
        ]
        yield from (f"  {label:<14}{text}" for label, text in rows if text)


def verify(
    published: Published, name: str, data: bytes, given: Sequence[GivenFile]
) -> Verification:
    """RFC 9323 6."""
    verdict, checklist = validate_checklist(published, name, data)
    entries = checklist.entries if checklist else ()
    files, unused = tuple(check_files(entries, given)), tuple(unused_entries(entries, given))
    warnings = list(_doubts(published, verdict))
    if unused:
        listed = counted(len(entries), "entry", "entries")
        warnings.append(f"no file was verified for {len(unused):,} of the checklist's {listed}")
    failed, count = sum(each.state != "valid" for each in files), counted(len(files), "file")
    if checklist is None:
        summary = f"the checklist cannot be validated: {verdict.summary}"
    elif failed:
        summary = f"the checklist is valid, but does not match {failed:,} of {count}"
    else:
        summary = "the checklist is valid, and " + (
            f"lists {count}" if files else "no file was given"
        )
    return Verification(
        "valid" if checklist and not failed else "invalid",
        summary,
        published.now,
        tuple(checklist.resources.items()) if checklist else (),
        checklist.signed.signing_time if checklist else None,
        checklist.signed.certificate.not_after if checklist else None,
        files,
        unused,
        tuple(warnings),
        verdict,
    )


def _doubts(published: Published, verdict: Assessment) -> Iterator[str]:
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
    for link in verdict.chain:
        for finding in link.findings:
            yield f"a CA on the path is in trouble: {finding.uri}: {finding.message}"
