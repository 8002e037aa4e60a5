"""What is said of a file from outside the cache, and the CA that it is checked against."""

from typing import NamedTuple

from rpvalidator.explain.explainer import Explainer
from rpvalidator.explain.explanation import Cause, Link, cause_record, link_record
from rpvalidator.model.findings import Reason, Status
from rpvalidator.model.rules import Rule
from rpvalidator.objects.certificate import read_any_certificate
from rpvalidator.objects.keys import load_rsa_key
from rpvalidator.store.result.provenance import PublishedPoint
from rpvalidator.validation.path import Authority, Subject

UNKNOWN = "unknown"


class Assessment(NamedTuple):
    status: str  # valid, invalid, ignored or unknown
    summary: str
    uri: str | None = None  # where the cache has exactly these bytes
    causes: tuple[Cause, ...] = ()
    chain: tuple[Link, ...] = ()

    def record(self) -> dict[str, object]:
        causes, chain = map(cause_record, self.causes), map(link_record, self.chain)
        return self._asdict() | {"causes": list(causes), "chain": list(chain)}


def invalid(file: str, reason: Reason, chain: tuple[Link, ...] = ()) -> Assessment:
    cause = Cause.of_rule(Rule(reason.code), reason.message, file)
    return Assessment(Status.INVALID.value, reason.message, None, (cause,), chain)


def authority_of(explainer: Explainer, point: PublishedPoint) -> Authority:
    subject = Subject.of(read_any_certificate(explainer.certificate(point)))
    return Authority(subject, load_rsa_key(subject.key_info), explainer.resources(point), ())
