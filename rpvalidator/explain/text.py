"""An explanation as lines for a terminal or a mail. Chains that begin alike share their links."""

from collections.abc import Iterable, Iterator, Sequence

from rpvalidator.explain.chain import Link
from rpvalidator.explain.explanation import Cause, Explanation, Trace
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_time
from rpvalidator.store.result.reports import Reported


def explanation_text(explanation: Explanation) -> Iterator[str]:
    return (printable(line) + "\n" for line in _lines(explanation))


def _lines(explanation: Explanation) -> Iterator[str]:
    yield explanation.summary
    for heading, traces in (
        ("MISSING", explanation.missing),
        ("CAS THAT MAY HOLD THE ANSWER", explanation.suspects),
        ("IN USE", explanation.present),
    ):
        if traces:
            yield from ("", heading)
            yield from trace_lines(traces)
    if explanation.findings:
        yield from ("", "FINDINGS")
        for finding in explanation.findings:
            yield f"  {finding.uri}"
            yield f"    {finding_line(finding)}"
    if explanation.omitted:
        yield from ("", f"{counted(explanation.omitted, 'more object')} not shown.")


def trace_lines(traces: Iterable[Trace]) -> Iterator[str]:
    drawn: Sequence[Link] = ()
    for trace in traces:
        if not trace.chain and not trace.causes:
            yield "  local assertion (SLURM)"
        shared = 0
        while (
            shared < min(len(drawn), len(trace.chain) - 1) and drawn[shared] == trace.chain[shared]
        ):
            shared += 1
        if drawn and not shared:
            yield ""
        stated = {(cause.code, cause.uri) for cause in trace.causes}
        for depth in range(shared, len(trace.chain)):
            yield from _link_lines(trace.chain[depth], depth, stated)
        margin = _margin(max(len(trace.chain) - 1, 0))
        yield from (margin + line for line in _file_status_lines(trace))
        drawn = trace.chain


def _margin(depth: int) -> str:
    return " " * (4 + 3 * depth)


def _link_lines(link: Link, depth: int, stated: set[tuple[str | None, str]]) -> Iterator[str]:
    branch = "  " + "   " * (depth - 1) + "`- " if depth else "  "
    name = f"{link.kind} {link.ta}" if link.kind == "trust anchor" else link.kind
    status = "" if link.status == "valid" else f"  [{link.status.upper()}]"
    yield f"{branch}{name}  {link.uri}{status}"
    margin = _margin(depth)
    if link.resources:
        yield margin + _field("holds", resources_text(link))
    if link.not_after is not None:
        yield margin + _field("until", ", ".join(_ends(link)))
    for finding in link.findings:
        if (finding.code, finding.uri) not in stated:
            yield margin + _field("note", finding_line(finding))


def resources_text(link: Link) -> str:
    others = link.resource_count - len(link.resources)
    return ", ".join(link.resources) + (f" and {others:,} more" if others > 0 else "")


def _ends(link: Link) -> Iterator[str]:
    for label, instant in (
        ("", link.not_after),
        ("CRL ", link.crl_next_update),
        ("manifest ", link.manifest_next_update),
    ):
        if instant is not None:
            yield label + format_time(instant)


def _file_status_lines(trace: Trace) -> Iterator[str]:
    for payload in trace.payloads:
        yield _field("claims" if trace.causes else "gives", str(payload))
    if trace.payloads and trace.chain and trace.expires is not None:
        yield _field("expires", format_time(trace.expires))
    for number, cause in enumerate(trace.causes):
        yield from cause_lines(cause, "also" if number else "why", trace.uri)
    if trace.lost_at is not None and trace.lost_at != trace.causes[0].since:
        yield _field("lost", format_time(trace.lost_at))
    for advice in dict.fromkeys(cause.advice for cause in trace.causes):
        yield _field("remedy", advice)
    for contact in trace.contacts:
        yield _field("contact", str(contact))


def cause_lines(cause: Cause, label: str, subject: str | None) -> Iterator[str]:
    letter = f"warning {cause.letter}: " if cause.letter else ""
    yield _field(label, letter + cause.message + (f"; {cause.action}" if cause.action else ""))
    if cause.uri and cause.uri != subject:
        yield _field("at", cause.uri)
    if rule := ", ".join(filter(None, (cause.code, cause.reference))):
        yield _field("rule", rule)
    if cause.since is not None:
        yield _field("since", format_time(cause.since))


def finding_line(finding: Reported) -> str:
    label = f"warning {finding.letter}" if finding.letter else finding.severity
    source = f"{finding.code}, {finding.reference}, since {format_time(finding.first_seen)}"
    return f"{label}: {finding.message}; {finding.action} [{source}]"


def _field(label: str, text: str) -> str:
    return f"{label:<8}{text}"
