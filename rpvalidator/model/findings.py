"""A finding is data: which rule, where, what was found and expected, and what was done."""

from enum import StrEnum
from typing import NamedTuple

from rpvalidator.model.rules import Rule
from rpvalidator.model.text import printable

_LONGEST_DETAIL = 400


class Action(StrEnum):
    REJECTED = "rejected the object"
    ACCEPTED = "accepted the object"
    IGNORED = "ignored the files"
    LEFT_OUT = "left it out"
    PROCEEDED = "proceeded"
    REST = "used the rest of the files"
    EVERY_FILE = "processed every file present"
    EARLIER_MANIFEST = "used the earlier manifest"
    LAST_GOOD = "used the last good copy"
    NOTHING = "used nothing"
    SNAPSHOT = "fetched the snapshot"
    RSYNC = "fell back to rsync"
    HELD = "used the copy held"
    LAST_RESULT = "kept the last result"
    OTHER_URI = "used another URI"


class Status(StrEnum):
    VALID = "valid"
    INVALID = "invalid"
    IGNORED = "ignored"


class FileStatus(NamedTuple):
    file_id: int
    status: str  # the value of a `Status`
    name: str


class Reason(NamedTuple):
    """Which rule is broken, and what was found and expected."""

    code: str
    found: str = ""
    expected: str = ""

    @classmethod
    def of(cls, rule: Rule, found: object = "", expected: object = "") -> "Reason":
        return cls(rule.code, _describe(found), _describe(expected))

    @property
    def message(self) -> str:
        details = [f"found {self.found}" if self.expected else self.found] if self.found else []
        if self.expected:
            details.append(f"expected {self.expected}")
        summary = Rule(self.code).summary
        return f"{summary}: {', '.join(details)}" if details else summary


class Finding(NamedTuple):
    """A reason, where it applies, and what the validator did about it."""

    reason: Reason
    uri: str
    action: str
    publication_point: str | None = None
    files: tuple[str, ...] = ()

    @property
    def rule(self) -> Rule:
        return Rule(self.reason.code)

    @property
    def severity(self) -> str:
        return "notice" if self.action == Action.ACCEPTED else self.rule.severity


class Rejection(Exception):
    """Raised by a check that fails, so that the failure cannot be overlooked."""

    def __init__(self, rule: Rule, found: object = "", expected: object = "") -> None:
        self.rule = rule
        self.reason = Reason.of(rule, found, expected)
        super().__init__(self.reason.message)

    @classmethod
    def of(cls, what: Reason) -> "Rejection":
        return cls(Rule(what.code), what.found, what.expected)


def _describe(value: object) -> str:
    """Short, printable text for a value whose size and content a publisher chose."""
    if isinstance(value, int) and value.bit_length() > 256:
        return f"an integer of {value.bit_length()} bits"
    text = value[:_LONGEST_DETAIL].hex().upper() if isinstance(value, bytes) else str(value)
    if len(text) > _LONGEST_DETAIL:
        text = text[:_LONGEST_DETAIL] + "..."
    return printable(text)
