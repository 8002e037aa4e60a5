"""The rows of a judged point, on their way from a worker to the database.

Rows travel as one flat list of values, row after row. Such a list is quicker than tuples to
serialise, and one INSERT takes many rows from a slice of it.
"""

import marshal
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from rpvalidator.model.findings import Finding
from rpvalidator.model.payloads import PayloadRow
from rpvalidator.store.payload_kinds import KINDS

_WITHOUT_REFERENCES = 2  # the version of marshal in which equal values have equal bytes


class PointRows(NamedTuple):
    point_id: int
    memory: str | None = None  # None keeps the stored memory
    proofs: bytes | None = None  # None keeps the stored proofs, and no bytes delete them
    statuses: Sequence[Any] = ()  # the fields of each `FileStatus`, flattened
    payloads: bytes = b""  # from `encode_payloads`
    findings: tuple[Finding, ...] = ()
    manifest: Sequence[Any] = ()  # the fields of a `ManifestRow`, if the point uses one


def flatten(rows: Iterable[tuple[Any, ...]]) -> list[Any]:
    return list(chain.from_iterable(rows))


def encode_payloads(rows: Mapping[type[PayloadRow], Sequence[PayloadRow]]) -> bytes:
    """Equal rows give equal bytes, so the bytes can be hashed. No rows give no bytes."""
    values = {kind.name: flatten(own) for kind in KINDS if (own := rows.get(kind.row_type))}
    return marshal.dumps(values, _WITHOUT_REFERENCES) if values else b""


def decode_payloads(encoded: bytes) -> dict[str, list[Any]]:
    """Flattened rows, by the name of their kind."""
    return marshal.loads(encoded) if encoded else {}
