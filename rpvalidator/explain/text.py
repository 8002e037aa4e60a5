"""An explanation as text. Links that several chains begin with are printed once."""

from collections.abc import Iterable, Iterator, Sequence

from rpvalidator.explain.explanation import Cause, ExplainedObject, Explanation, Link, time_or_none
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_time
from rpvalidator.store.result.listings import PublishedFinding


def explanation_text(explanation: Explanation) -> Iterator[str]:
    return (printable(line) + "\n" for line in _lines(explanation))


def _lines(explanation: Explanation) -> Iterator[str]:
    yield explanation.summary
    for heading, objects in (
        ("MISSING", explanation.missing),
        ("CAS THAT MAY HOLD THE ANSWER", explanation.suspects),
        ("IN USE", explanation.present),
        ("SIGNED PREFIX LISTS", explanation.prefix_lists),
    ):
        if objects:
            yield from ("", heading)
            yield from object_lines(objects)
    if explanation.findings:
        yield from ("", "FINDINGS")
        for finding in explanation.findings:
            yield f"  {finding.uri}"
            yield from ("    " + line for line in _finding_lines(finding, finding.uri))
    if explanation.omitted:
        yield from ("", f"{counted(explanation.omitted, 'more object')} not shown.")


def object_lines(objects: Iterable[ExplainedObject]) -> Iterator[str]:
    previous: Sequence[Link] = ()
    for explained in objects:
        if not explained.chain and not explained.causes:
            yield "  local assertion (SLURM)"
        shared = 0
        while (
            shared < min(len(previous), len(explained.chain) - 1)
            and previous[shared] == explained.chain[shared]
        ):
            shared += 1
        if previous and not shared:
            yield ""
        stated = {(cause.code, cause.uri) for cause in explained.causes}
        for depth in range(shared, len(explained.chain)):
            yield from _link_lines(explained.chain[depth], depth, stated)
        margin = _margin(max(len(explained.chain) - 1, 0))
        yield from (margin + line for line in _outcome_lines(explained))
        previous = explained.chain


def _margin(depth: int) -> str:
    return " " * (4 + 3 * depth)


def _link_lines(link: Link, depth: int, stated: set[tuple[str | None, str]]) -> Iterator[str]:
    branch = "  " + "   " * (depth - 1) + "`- " if depth else "  "
    name = f"{link.kind} {link.ta}" if link.kind == "trust anchor" else link.kind
    status = "" if link.status == "valid" else f"  [{link.status.upper()}]"
    yield f"{branch}{name}  {link.uri}{status}"
    margin = _margin(depth)
    if link.resources:
        yield margin + _field("holds", first_few(link.resources, link.resource_count))
    if link.not_after is not None:
        yield margin + _field("until", ", ".join(_expiries(link)))
    for finding in link.findings:
        if (finding.code, finding.uri) not in stated:
            yield from (margin + line for line in _finding_lines(finding, link.uri))


def first_few(shown: Sequence[object], count: int) -> str:
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return ", ".join(map(str, shown)) + more


def _expiries(link: Link) -> Iterator[str]:
    for label, instant in (
        ("", link.not_after),
        ("CRL ", link.crl_next_update),
        ("manifest ", link.manifest_next_update),
    ):
        if instant is not None:
            yield label + format_time(instant)


def _outcome_lines(explained: ExplainedObject) -> Iterator[str]:
    for payload in explained.payloads:
        yield _field("claims" if explained.causes else "gives", str(payload))
    if listed := explained.prefix_list:
        for prefix in listed.prefixes or ["no prefix for"]:
            yield _field("claims" if explained.causes else "lists", f"{prefix} AS{listed.asn}")
    if explained.payloads and explained.chain and explained.expires is not None:
        yield _field("expires", format_time(explained.expires))
    for number, cause in enumerate(explained.causes):
        yield from cause_lines(cause, "also" if number else "why", explained.uri)
    if explained.lost_at is not None and explained.lost_at != explained.causes[0].since:
        yield _field("lost", format_time(explained.lost_at))
    for advice in dict.fromkeys(cause.advice for cause in explained.causes):
        yield _field("remedy", advice)
    for contact in explained.contacts:
        yield _field("contact", str(contact))


def cause_lines(cause: Cause, label: str, subject: str | None) -> Iterator[str]:
    summary, _, detail = cause.message.partition(": ")
    letter = cause.letter and f"warning {cause.letter}"
    fields = {
        label: summary,
        "detail": detail,
        "action": cause.action,
        "at": cause.uri if cause.uri != subject else None,
        "rule": ", ".join(filter(None, (letter, cause.code, cause.reference))),
        "since": time_or_none(cause.since),
    }
    return (_field(name, text) for name, text in fields.items() if text)


def _finding_lines(finding: PublishedFinding, subject: str) -> Iterator[str]:
    return cause_lines(Cause.of(finding), finding.severity, subject)


def _field(label: str, text: str) -> str:
    return f"{label:<8}{text}"
