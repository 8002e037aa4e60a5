"""A CA's contacts, read from its Ghostbusters records (RFC 6493)."""

import re
from contextlib import suppress
from typing import NamedTuple

from rpvalidator.explain.result_index import ResultIndex
from rpvalidator.model.findings import Rejection, Status
from rpvalidator.objects import lenient
from rpvalidator.objects.certificate import read_any_certificate
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.validation.path import Authority, Subject, check_issued_by

# A contact is shown again with each finding and object below its CA.
MOST_CONTACTS = 3
_MOST_VALUES = 5  # of one property
_LONGEST_VALUE = 400


class Contact(NamedTuple):
    name: str
    organization: str | None
    email: tuple[str, ...]
    telephone: tuple[str, ...]
    address: tuple[str, ...]
    uri: str
    validated: bool  # false if the CA signed the record, but the CA or its point is not valid

    def __str__(self) -> str:
        details = (*self.email, *self.telephone) or self.address
        text = ", ".join(filter(None, (self.name, self.organization, *details)))
        return text if self.validated else f"{text} (not validated)"


def contacts_of(
    index: ResultIndex, certificate: bytes, point: PublishedPoint | None
) -> list[Contact]:
    """Contacts are most needed when a point has failed, so the CA's signature is enough."""
    directory = point.directory if point else lenient.directory_in(certificate)
    key_id = point.key_id if point else lenient.subject_key_id(certificate)
    files = index.ghostbusters_in(directory).get(key_id, ()) if directory else ()
    issuer = lenient.attempt(lambda: _authority(certificate)) if files else None
    found: dict[str, Contact] = {}
    for file in files:
        status = index.status(point, file)
        may_be_signed = issuer and status != Status.INVALID and file.name not in found
        if status == Status.VALID or may_be_signed:
            with suppress(Rejection):
                found[file.name] = _read(file, None if status == Status.VALID else issuer)
    validated = [each for each in found.values() if each.validated]
    return (validated or list(found.values()))[:MOST_CONTACTS]


def _read(file: StoredFile, issuer: Authority | None) -> Contact:
    """`issuer` is given for a record that the last run did not validate."""
    signed, properties = decode_ghostbusters(file.content)
    if issuer:
        check_issued_by(signed.certificate.signature, issuer)

    def values(name: str) -> tuple[str, ...]:
        given = [value for each, value in properties if each == name]
        return tuple(_unescaped(value[:_LONGEST_VALUE]) for value in given[:_MOST_VALUES])

    name, organization = values("FN")[0], next(iter(values("ORG")), None)
    email, address = values("EMAIL"), values("ADR")
    telephone = tuple(each.removeprefix("tel:") for each in values("TEL"))
    return Contact(name, organization, email, telephone, address, file.uri, issuer is None)


def _unescaped(value: str) -> str:
    """RFC 6350 3.4: components are separated by semicolons, and a backslash escapes."""
    parts = re.findall(r"(?:[^;\\]|\\.)+", value)
    return re.sub(r"\\(.)", lambda each: ", " if each[1] in "nN" else each[1], ", ".join(parts))


def _authority(data: bytes) -> Authority | None:
    certificate = read_any_certificate(data)
    return Authority.at_end_of([Subject.of(certificate)], ()) if certificate.publication else None
