"""How a point's memory, subject and proofs are written into single columns."""

import io
import json
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from rpvalidator.model.findings import Reason
from rpvalidator.model.resources import Resources
from rpvalidator.store.connection import DamagedError, decoding
from rpvalidator.validation.cache_interface import Copy, Memory
from rpvalidator.validation.path import Subject
from rpvalidator.validation.proofs import Origins, Proof, Proofs, Providers, Router

_PROOFS_IN_A_PICKLE = 500
_COMPACT = json.JSONEncoder(separators=(",", ":"), check_circular=False)
_VALUE_TYPES = {
    kind.__name__: kind for kind in (Reason, Origins, Proof, Providers, Resources, Router, Subject)
}


def encode_memory(memory: Memory) -> str:
    """JSON, since every later release must read it. Two equal copies are written once."""
    copies = memory[:1] if memory.latest == memory.last_good else memory
    return _COMPACT.encode([copy and (copy.name, copy.sha256.hex(), *copy[2:]) for copy in copies])


def decode_memory(text: str) -> Memory:
    with decoding("a point's record"):
        copies = [
            row and Copy._make((row[0], bytes.fromhex(row[1]), *row[2:6], tuple(row[6])))
            for row in json.loads(text)
        ]
        return Memory(copies[0], copies[-1])


def freeze(value: object) -> bytes:
    """For values that only this very version of the validator will read back."""
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def freeze_proofs(proofs: Proofs) -> bytes:
    """As a series of small pickles. One pickle would need memory for a table of every object."""
    stream, items = io.BytesIO(), iter(proofs.items())
    while some := dict(islice(items, _PROOFS_IN_A_PICKLE)):
        stream.write(freeze(some))
    return stream.getvalue()


def thaw_proofs(data: bytes) -> Proofs:
    proofs: Proofs = {}
    with _reading(data) as stream:
        while stream.tell() < len(data):
            proofs |= _ValuesOnly(stream).load()
    return proofs


def freeze_subject(subject: Subject) -> bytes:
    """As plain tuples, which pickle several times faster than named ones."""
    return freeze((*subject[:3], tuple(subject.resources), *subject[4:]))


def thaw_subject(data: bytes) -> Subject:
    with _reading(data) as stream:
        fields = _ValuesOnly(stream).load()
    return Subject._make((*fields[:3], Resources._make(fields[3]), *fields[4:]))


@contextmanager
def _reading(data: bytes) -> Iterator[io.BytesIO]:
    try:
        yield io.BytesIO(data)
    except MemoryError:
        raise
    except Exception as error:
        raise DamagedError(f"a stored proof cannot be read ({error})") from error


class _ValuesOnly(pickle.Unpickler):
    """Builds our own tuples and nothing else, so a database can never run code."""

    def find_class(self, module: str, name: str) -> Any:
        return _VALUE_TYPES[name]
