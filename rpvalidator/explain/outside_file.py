"""What is said of a file from outside the cache, and the CA that it is checked against."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.explanation import Cause, ExplainedObject, Link, cause_record, link_record
from rpvalidator.explain.result_index import content_at
from rpvalidator.explain.text import cause_lines, object_lines
from rpvalidator.model.constraints import Constraints
from rpvalidator.model.errors import reading
from rpvalidator.model.findings import Reason, Rejection, Status
from rpvalidator.model.policy import Policy
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects.certificate import read_any_certificate
from rpvalidator.objects.crl import decode_crl
from rpvalidator.objects.keys import load_rsa_key
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import PublishedPoint
from rpvalidator.store.result.published import Published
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


def policy_of(published: Published | None) -> Policy:
    """What the last run tolerated."""
    setup = published_setup(published.connection) if published else None
    options = setup.options if setup else {}
    tolerated = cast(list[str], options.get("tolerate", []))
    return Policy(strict=bool(options.get("strict")), tolerate=tuple(tolerated))


def check_constraints(published: Published, point: PublishedPoint, claimed: Resources) -> None:
    """The result has only the file's path. A file that has gone must not lift the constraints."""
    setup = published_setup(published.connection)
    for file in setup.files if setup else ():
        if (file.kind, file.name) == ("constraints", point.ta):
            with reading(file.path, "constraints file"):
                constraints = Constraints.parse(Path(file.path).read_bytes())
            constraints.check(claimed)


def check_revocation(
    published: Published, point: PublishedPoint, serial: int, crl_uris: Sequence[str]
) -> bool:
    """Returns whether there was a CRL to consult. A point on its last good copy may have two."""
    names = provenance.valid_names(published, point.id, ".crl") if point.usable else []
    if not names:
        return False
    name = next((each for each in names if point.directory + each in crl_uris), None)
    if name is None:
        expected = ", ".join(point.directory + each for each in names)
        raise Rejection(Rule.PATH_CRL, crl_uris[0], expected)
    crl = content_at(published, point.id, name)
    if crl and serial in decode_crl(crl).revoked:
        raise Rejection(Rule.PATH_REVOKED, f"serial {serial}")
    return bool(crl)


def assessment_lines(assessment: Assessment, file: str) -> Iterator[str]:
    if assessment.chain:
        location, causes = assessment.uri or file, assessment.causes
        yield from object_lines([ExplainedObject(location, (), assessment.chain, None, causes)])
    else:
        for cause in assessment.causes:
            yield from ("  " + line for line in cause_lines(cause, "why", file))
