"""The answer of `explain`. The names of the fields are the documented keys of its JSON."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.claims import Claim
from rpvalidator.explain.contacts import Contact
from rpvalidator.model.resources import Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects.lenient import ListedPrefixes
from rpvalidator.store.result.listings import PublishedFinding, finding_record

_TIMES = {"as_of", "since", "lost_at", "not_after", "signing_time"}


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
    findings: tuple[PublishedFinding, ...] = ()  # of the file, and of a CA's publication point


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


def explanation_record(answer: Any) -> dict[str, object]:
    """The JSON of an answer, or of a part of one. Each is a data class or a named tuple."""
    names = [each.name for each in fields(answer)] if is_dataclass(answer) else answer._fields
    return {name: _as_json(name, getattr(answer, name)) for name in names}


def _as_json(name: str, value: Any) -> object:
    if name in _TIMES or name.endswith("_next_update"):
        return time_or_none(value)
    if isinstance(value, Prefix):
        return str(value)
    if isinstance(value, Claim):
        return value.record()
    if isinstance(value, PublishedFinding):
        return finding_record(value)
    if is_dataclass(value) or hasattr(value, "_fields"):
        return explanation_record(value)
    return [_as_json(name, each) for each in value] if isinstance(value, tuple) else value


def time_or_none(instant: int | None) -> str | None:
    return None if instant is None else format_time(instant)
