"""The answer of `explain`, as data classes and as its documented JSON."""

from dataclasses import dataclass
from typing import NamedTuple

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.claims import Claim
from rpvalidator.explain.contacts import Contact
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.objects.lenient import ListedPrefixes
from rpvalidator.store.result.listings import PublishedFinding, finding_record


class Link(NamedTuple):
    """One certificate or object in a chain. Only a CA has a `ta`, a point and next updates."""

    kind: str
    uri: str
    status: str  # valid, invalid, ignored, unreached or vanished
    ta: str | None = None
    resources: tuple[str, ...] = ()  # those that were asked about come first
    resource_count: int = 0
    not_after: int | None = None
    publication_point: str | None = None
    crl_next_update: int | None = None
    manifest_next_update: int | None = None
    findings: tuple[
        PublishedFinding, ...
    ] = ()  # of the file itself, and of a CA's publication point


class Cause(NamedTuple):
    """Why an object is not used. `code` is None if no rule is broken, as with a withdrawal."""

    code: str | None
    message: str
    uri: str  # where the cause is, which may be above the object
    advice: str
    since: int | None = None
    reference: str | None = None
    letter: str | None = None
    action: str | None = None

    @classmethod
    def of(cls, finding: PublishedFinding) -> "Cause":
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

    @classmethod
    def of_rule(cls, rule: Rule, message: str, location: str) -> "Cause":
        return cls(rule.code, message, location, advice_for(rule.code), None, rule.reference)


@dataclass(frozen=True, slots=True)
class ExplainedObject:
    """One object or CA, with its chain. A SLURM assertion has neither a URI nor a chain."""

    uri: str | None
    payloads: tuple[Claim, ...]
    chain: tuple[Link, ...]
    expires: int | None = None  # of payloads that are served
    causes: tuple[Cause, ...] = ()  # the most direct first
    contacts: tuple[Contact, ...] = ()
    lost_at: int | None = None  # if its payloads were served within the history
    prefix_list: ListedPrefixes | None = None  # what a signed prefix list says, valid or not


@dataclass(frozen=True, slots=True)
class Explanation:
    query: str
    summary: str
    as_of: int
    present: tuple[ExplainedObject, ...] = ()
    missing: tuple[ExplainedObject, ...] = ()
    suspects: tuple[ExplainedObject, ...] = ()  # CAs in trouble that hold the resource
    findings: tuple[PublishedFinding, ...] = ()  # when the question is about a repository
    omitted: int = 0  # objects beyond the number asked for
    prefix_lists: tuple[ExplainedObject, ...] = ()  # that name the AS or prefix, valid or not


def explanation_record(explanation: Explanation) -> dict[str, object]:
    return {
        "query": explanation.query,
        "summary": explanation.summary,
        "as_of": format_time(explanation.as_of),
        "present": list(map(_object_record, explanation.present)),
        "missing": list(map(_object_record, explanation.missing)),
        "suspects": list(map(_object_record, explanation.suspects)),
        "prefix_lists": list(map(_object_record, explanation.prefix_lists)),
        "findings": list(map(finding_record, explanation.findings)),
        "omitted": explanation.omitted,
    }


def _object_record(explained: ExplainedObject) -> dict[str, object]:
    listed = explained.prefix_list
    return {
        "uri": explained.uri,
        "payloads": [each.record() for each in explained.payloads],
        "prefix_list": listed and {"asn": listed.asn, "prefixes": list(map(str, listed.prefixes))},
        "expires": None if explained.expires == NEVER else explained.expires,
        "lost_at": time_or_none(explained.lost_at),
        "causes": list(map(cause_record, explained.causes)),
        "contacts": [each._asdict() for each in explained.contacts],
        "chain": list(map(link_record, explained.chain)),
    }


def cause_record(cause: Cause) -> dict[str, object]:
    return cause._asdict() | {"since": time_or_none(cause.since)}


def link_record(link: Link) -> dict[str, object]:
    times = ("not_after", "crl_next_update", "manifest_next_update")
    formatted = {name: time_or_none(getattr(link, name)) for name in times}
    return link._asdict() | formatted | {"findings": list(map(finding_record, link.findings))}


def time_or_none(instant: int | None) -> str | None:
    return None if instant is None else format_time(instant)
