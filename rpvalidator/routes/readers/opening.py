"""Opens a file of routes or payloads, and finds its compression and format from its content."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from rpvalidator.model.errors import InputError
from rpvalidator.model.text import counted
from rpvalidator.routes.readers.columns import READ_ERRORS, BadRow, Entry, Route, own_route_advice
from rpvalidator.routes.readers.mrt_dumps import Dump, is_dump
from rpvalidator.routes.readers.recognition import read_entries

_START = 12  # bytes, which is an MRT header
_CHUNK = 1 << 20
_DECOMPRESSORS: dict[bytes, Callable[[io.BufferedReader], io.BufferedIOBase]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh.(1AY&SY|\x17rE8P\x90)": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


class _RewoundStream(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot be rewound."""

    def __init__(self, start: bytes, rest: io.BufferedIOBase) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or self._rest.readinto1(buffer)


@contextmanager
def opened(path: Path) -> Iterator[tuple[bytes, io.BufferedReader]]:
    """Yields the first bytes and a stream of all the bytes, decompressed. `-` is standard input."""
    is_url = str(path).startswith(("http", "ftp:"))
    with _reporting_read_errors("; download it first" if is_url else ""):
        source: Any = nullcontext(sys.stdin.buffer) if path == Path("-") else path.open("rb")
    with source as file:
        start, stream = _with_start(file)
        magic = next((each for each in _DECOMPRESSORS if re.match(each, start)), None)
        yield _with_start(_DECOMPRESSORS[magic](stream)) if magic else (start, stream)


def _with_start(stream: io.BufferedIOBase) -> tuple[bytes, io.BufferedReader]:
    with _reporting_read_errors():
        start = stream.read(_START)
    return start, io.BufferedReader(_RewoundStream(start, stream), 1 << 16)


def whole_content(path: Path, most_bytes: Callable[[bytes], int]) -> bytes:
    """`most_bytes` is given the file's first bytes, and says how large such a file may be."""
    with opened(path) as (_, stream), _reporting_read_errors():
        content = io.BytesIO()
        content.write(stream.read(_CHUNK))
        most = most_bytes(content.getvalue())
        while content.write(stream.read(_CHUNK)):
            if content.tell() > most:
                raise InputError(f"it is over {most:,} bytes, more than a validator would write")
        return content.getvalue()


def listed_routes(start: bytes, stream: io.BufferedReader) -> Iterator[Route | BadRow]:
    """The routes of a file in any form. A route whose origin is not known is a bad row."""
    dump = Dump(stream) if is_dump(start) else None
    for entry in dump or text_entries(start, stream, None):
        if isinstance(entry, BadRow):
            yield entry
        elif entry.origin is not None:
            yield entry.prefix, entry.origin
        elif entry.lacks_local_as:
            yield BadRow(entry.line, own_route_advice(entry.prefix))
        else:
            yield BadRow(entry.line, f"{entry.prefix} has no origin: its path ends in an AS_SET")
    if dump and (dump.damage or dump.undecoded):
        raise InputError(dump.damage or f"{counted(dump.undecoded, 'route')} could not be decoded")


def text_entries(start: bytes, stream: io.BufferedReader, local_as: int | None) -> Iterator[Entry]:
    """`local_as` is the origin of a route whose AS path is empty."""
    if not start:  # as a failed download or command leaves it
        raise InputError("it is empty")
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or a ZIP archive; save the routes as CSV")
    # Prefixes and AS numbers are ASCII, so a legacy code page cannot change one.
    text = io.TextIOWrapper(stream, json.detect_encoding(start), "replace")
    with _reporting_read_errors():
        yield from read_entries(text, local_as)


@contextmanager
def _reporting_read_errors(remedy: str = "") -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise InputError("cannot read it to the end: it is cut off") from None
    except READ_ERRORS as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read it: {cause}{remedy}") from None
