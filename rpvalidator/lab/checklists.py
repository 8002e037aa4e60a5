"""Signing a checklist under a CA of a built lab (RFC 9323). The lab is not changed."""

import secrets
from collections.abc import Sequence

from rpvalidator.lab.authority import Authority, Practice
from rpvalidator.lab.build import BACKDATE
from rpvalidator.lab.directory import LabDirectory, State
from rpvalidator.lab.document import suggestion
from rpvalidator.lab.repository import Repository
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import Resources
from rpvalidator.objects import lenient
from rpvalidator.objects.checklist import Entry, check_entries


def sign_checklist(
    lab: LabDirectory,
    ca: str,
    resources: Resources,
    entries: Sequence[Entry],
    clock: int,
    life: int,
) -> bytes:
    try:
        check_entries(entries)
    except Rejection as rejection:
        raise InputError(f"cannot list these files: {rejection}") from None
    with reading(lab.root, "lab"):
        state = lab.state()
        if state is None:
            raise InputError("no lab is built there; run `rpvalidator lab build` first")
        # A CA that has left the plan is still in the state, with nothing issued.
        current = {name: each for name, each in state.cas.items() if each.issued}
        if ca not in current:
            raise InputError(f"there is no CA {ca!r}; {suggestion(ca, current)}")
        key = lab.ca_key(ca, current[ca].key_id)
    location, certificate = _certificate_of(state, key.identifier)
    held = _resources_of(state, certificate)
    if not held.encompasses(resources):
        raise InputError(f"{resources.beyond(held)} is not within the resources of the CA {ca!r}")

    assert certificate.publication
    practice, repository = Practice(clock - BACKDATE), Repository(state.rsync, state.rrdp)
    issuer = Authority(ca, practice, repository, key, certificate.publication.directory, location)
    # Builds count from 1, so they never reach a random serial, and need no record of it.
    issuer.last_serial = 1 << 128 | secrets.randbits(128)
    return issuer.checklist(resources, entries, not_after=clock + life)


def _certificate_of(state: State, key_id: bytes | None) -> tuple[str, lenient.PartialObject]:
    for ca in state.cas.values():
        for location, issued in ca.issued.items():
            if lenient.subject_key_id(issued.data) == key_id and (
                certificate := lenient.certificate_in(issued.data)
            ):
                return location, certificate
    raise InputError("the lab's state lacks a CA's certificate; build the lab again")


def _resources_of(state: State, certificate: lenient.PartialObject) -> Resources:
    own = certificate.resources or Resources()
    if not own.inherits:
        return own
    return own.under(_resources_of(state, _certificate_of(state, certificate.authority_key_id)[1]))
