"""The state that one build saves for the next build, as JSON. It contains no secrets.

Later releases must be able to read it. A change of meaning needs a new `FORMAT` and a reader for
the old format. Times are Unix time, and bytes are base64.
"""

import json
from base64 import b64decode, b64encode
from dataclasses import asdict, dataclass, field, is_dataclass
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from rpvalidator.model.errors import InputError

FORMAT = 1


@dataclass(frozen=True, slots=True)
class Issued:
    terms: list[str]  # the inputs to the object; a change causes it to be issued again
    serial: int
    issued_at: int
    not_after: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Revocation:
    serial: int
    revoked_at: int
    not_after: int


@dataclass(frozen=True, slots=True)
class CaState:
    key_id: str
    last_serial: int = 0
    number: int = 0  # of its manifest and CRL
    issued: dict[str, Issued] = field(default_factory=dict)  # by URI, its manifest included
    revoked: list[Revocation] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Delta:
    serial: int
    sha256: str


@dataclass(frozen=True, slots=True)
class State:
    build: int = 0
    issued_at: int = 0
    rsync: str = ""
    rrdp: str = ""
    session: str = ""
    serial: int = 0
    deltas: list[Delta] = field(default_factory=list)
    anchors: list[str] = field(default_factory=list)  # to sync from, so without any successor
    cas: dict[str, CaState] = field(default_factory=dict)  # including CAs removed from the plan
    files: dict[str, bytes] = field(default_factory=dict)  # as published, by URI


def write_state(path: Path, state: State) -> None:
    document = {"format": FORMAT} | asdict(state)
    path.write_text(json.dumps(document, indent=1, default=lambda data: b64encode(data).decode()))


def read_state(path: Path) -> State:
    try:
        document = json.loads(path.read_bytes())
        found = _decoded(int, document["format"])
        if found == FORMAT:
            state: State = _decoded(State, document)
            return state
    except (ValueError, LookupError, TypeError, FileNotFoundError):
        raise InputError(
            f"{path} is missing or damaged; restore the lab from a backup, or start a new directory"
        ) from None
    raise InputError(f"{path} has format {found}, from a later release; upgrade rpvalidator")


def _decoded(kind: Any, value: Any) -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: _decoded(hint, value[name]) for name, hint in hints.items()})
    if kind is bytes:
        return b64decode(value, validate=True)
    if type(value) is not (get_origin(kind) or kind):
        raise TypeError(value)
    if isinstance(value, dict):
        return {key: _decoded(get_args(kind)[1], each) for key, each in value.items()}
    if isinstance(value, list):
        return [_decoded(get_args(kind)[0], each) for each in value]
    return value
