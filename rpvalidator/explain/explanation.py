"""What `explain` answers, as plain data and as its documented JSON."""

from dataclasses import dataclass
from typing import NamedTuple

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.chain import Link
from rpvalidator.explain.claims import Claim
from rpvalidator.explain.contacts import Contact
from rpvalidator.export.run_json import finding_record
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.store.result.reports import Reported


class Cause(NamedTuple):
    """A finding, or with no code a reason that breaks no rule, such as a withdrawal."""

    code: str | None
    message: str
    uri: str  # of what is at fault
    advice: str
    since: int | None = None
    reference: str | None = None
    letter: str | None = None
    action: str | None = None

    @classmethod
    def of(cls, finding: Reported) -> "Cause":
        return cls(
            finding.code,
            finding.message,
            finding.uri,
            advice_for(finding.code),
            finding.first_seen,
            finding.reference,
            finding.letter,
            finding.action,
        )


@dataclass(frozen=True, slots=True)
class Trace:
    """One object. A local assertion has neither a URI nor a chain."""

    uri: str | None
    payloads: tuple[Claim, ...]
    chain: tuple[Link, ...]
    expires: int | None = None  # of payloads that are served
    causes: tuple[Cause, ...] = ()  # the most direct first
    contacts: tuple[Contact, ...] = ()
    lost_at: int | None = None  # if its payloads were served within the history


@dataclass(frozen=True, slots=True)
class Explanation:
    query: str
    summary: str
    as_of: int
    present: tuple[Trace, ...] = ()
    missing: tuple[Trace, ...] = ()
    suspects: tuple[Trace, ...] = ()  # CAs in trouble that hold the resource
    findings: tuple[Reported, ...] = ()  # when the question is about a repository
    omitted: int = 0  # traces beyond the number asked for


def explanation_record(explanation: Explanation) -> dict[str, object]:
    return {
        "query": explanation.query,
        "summary": explanation.summary,
        "as_of": format_time(explanation.as_of),
        "present": list(map(trace_record, explanation.present)),
        "missing": list(map(trace_record, explanation.missing)),
        "suspects": list(map(trace_record, explanation.suspects)),
        "findings": list(map(finding_record, explanation.findings)),
        "omitted": explanation.omitted,
    }


def trace_record(trace: Trace) -> dict[str, object]:
    return {
        "uri": trace.uri,
        "payloads": [each.record() for each in trace.payloads],
        "expires": None if trace.expires == NEVER else trace.expires,
        "lost_at": time_or_none(trace.lost_at),
        "causes": list(map(cause_record, trace.causes)),
        "contacts": [each._asdict() for each in trace.contacts],
        "chain": list(map(link_record, trace.chain)),
    }


def cause_record(cause: Cause) -> dict[str, object]:
    return cause._asdict() | {"since": time_or_none(cause.since)}


def link_record(link: Link) -> dict[str, object]:
    return {
        "kind": link.kind,
        "uri": link.uri,
        "status": link.status,
        "ta": link.ta,
        "resources": link.resources,
        "resource_count": link.resource_count,
        "not_after": time_or_none(link.not_after),
        "publication_point": link.publication_point,
        "crl_next_update": time_or_none(link.crl_next_update),
        "manifest_next_update": time_or_none(link.manifest_next_update),
        "findings": list(map(finding_record, link.findings)),
    }


def time_or_none(instant: int | None) -> str | None:
    return None if instant is None else format_time(instant)
