"""Opens a file of routes or payloads, and finds its compression and format from its content."""

import bz2
import gzip
import io
import json
import lzma
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rpvalidator.model.errors import InputError
from rpvalidator.model.text import counted
from rpvalidator.routes.aspa import is_from_confederation
from rpvalidator.routes.readers.columns import (
    READ_ERRORS,
    AggregateRoute,
    Announcement,
    BadRow,
    Entry,
    Route,
    own_route_advice,
)
from rpvalidator.routes.readers.mrt_dumps import Dump, DumpedRoute, is_dump
from rpvalidator.routes.readers.recognition import read_text

_START = 12  # bytes, which is an MRT header
_CHUNK = 1 << 20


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
    with ExitStack() as stack:
        try:
            source: Any = (
                sys.stdin.buffer if path == Path("-") else stack.enter_context(path.open("rb"))
            )
            start, stream = _with_start(source)
            if start.startswith(b"\x1f\x8b\x08"):
                start, stream = _with_start(gzip.GzipFile(fileobj=stream))
            elif start.startswith(b"BZh") and start[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
                start, stream = _with_start(bz2.BZ2File(stream))
            elif start.startswith(b"\xfd7zXZ\0"):
                start, stream = _with_start(stack.enter_context(lzma.LZMAFile(stream)))
        except READ_ERRORS as error:
            remedy = "; download it first" if str(path).startswith(("http", "ftp:")) else ""
            raise InputError(f"cannot read it: {_cause(error)}{remedy}") from None
        yield start, stream


def _with_start(stream: io.BufferedIOBase) -> tuple[bytes, io.BufferedReader]:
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
    for entry in _dump_entries(stream) if is_dump(start) else text_entries(start, stream, None):
        if isinstance(entry, AggregateRoute):
            yield BadRow(entry.line, f"{entry.prefix} has no origin: its path ends in an AS_SET")
        else:
            yield entry


def announcements(
    start: bytes, stream: io.BufferedReader, local_as: int | None
) -> Iterator[Announcement | BadRow]:
    """The routes of a file in any form, with what it says of their paths."""
    if is_dump(start):
        for number, (prefix, (origin, local, path), peer) in _whole_dump(stream):
            if local and local_as is None:
                yield BadRow(number, own_route_advice(prefix))
            else:
                is_external = peer.is_external(local_as) and not is_from_confederation(path)
                yield prefix, local_as if local else origin, path if is_external else None, peer.asn
        return
    for entry in text_entries(start, stream, local_as):
        if isinstance(entry, BadRow):
            yield entry
        elif isinstance(entry, AggregateRoute):
            yield entry.prefix, None, None, None
        else:
            path = getattr(entry, "path", "").strip()
            yield *entry, path if path and not is_from_confederation(path) else None, None


def text_entries(start: bytes, stream: io.BufferedReader, local_as: int | None) -> Iterator[Entry]:
    """`local_as` is the origin of a route whose AS path is empty."""
    if not start:  # as a failed download or command leaves it
        raise InputError("it is empty")
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or a ZIP archive; save the routes as CSV")
    # Prefixes and AS numbers are ASCII, so a legacy code page cannot change one.
    text = io.TextIOWrapper(stream, json.detect_encoding(start), "replace")
    with _reporting_read_errors():
        yield from read_text(text, local_as)


def _dump_entries(stream: io.BufferedReader) -> Iterator[Entry]:
    for number, (prefix, path, _) in _whole_dump(stream):
        if path.local:
            yield BadRow(number, own_route_advice(prefix))
        else:
            yield AggregateRoute(number, prefix) if path.origin is None else (prefix, path.origin)


def _whole_dump(stream: io.BufferedReader) -> Iterator[tuple[int, DumpedRoute]]:
    """A dump has no lines, so its routes are numbered instead."""
    dump = Dump(stream)
    yield from enumerate(dump, 1)
    if dump.damage or dump.undecoded:
        raise InputError(dump.damage or f"{counted(dump.undecoded, 'route')} could not be decoded")


@contextmanager
def _reporting_read_errors() -> Iterator[None]:
    try:
        yield
    except READ_ERRORS as error:
        raise InputError(f"cannot read it to the end: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    if isinstance(error, EOFError):
        return "it is cut off"
    return getattr(error, "strerror", None) or str(error)
