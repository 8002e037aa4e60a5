"""Reads and unpacks the file that `inspect` is given, and finds what kind of file it is."""

import gzip
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from rpvalidator.ccr.reader import MOST_BYTES, decode_ccr, is_ccr
from rpvalidator.explain.chain import Explainer
from rpvalidator.inspection.fields import (
    DecodedFile,
    ccr_fields,
    decode_object,
    decode_rrdp,
    der_from_pem,
    tal_fields,
)
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.limits import Limits
from rpvalidator.model.text import decode_text
from rpvalidator.objects.tal import decode_tal
from rpvalidator.store.result import provenance
from rpvalidator.store.result.published import Published

_BEGINS_AS_A_TAL = re.compile(r"(?:\s*+#.*+)*+\s*+\w+://")
_LIMITS = Limits()
_CHUNK = 1 << 16


@dataclass(frozen=True, slots=True)
class InspectedFile:
    file: str
    sha256: str
    size: int
    decoded: DecodedFile
    data: bytes = b""  # of an object


def read_file(file: Path, name: str) -> InspectedFile:
    """`name` is the path as the user wrote it. An RRDP file is streamed, and may be gzipped."""
    with reading(name):
        try:
            return _read(file, name)
        except (EOFError, zlib.error) as error:
            raise OSError(error) from None


def is_uri(name: str) -> bool:
    return name.lower().startswith(("rsync://", "https://"))


def read_cached(published: Published, name: str) -> InspectedFile:
    """The object that the cache has for a URI. Nothing is fetched."""
    with reading(name):
        location = uri.rsync_file_uri(name) or uri.https_uri(name)
        if location is None:
            raise InputError("it is not the URI of a file")
        return _read_object(name, _cached_content(published, location))


def _cached_content(published: Published, location: str) -> bytes:
    """A copy that is still published comes before a last good copy.

    Any RRDP server can publish under any URI, so among those the copy in use comes first.
    """
    for point in provenance.anchor_points(published):
        if point.name == location:
            return provenance.anchor_certificate(published, point.ta)
    stored = provenance.stored_at(published, location)
    if not stored:
        raise InputError("it is not in the cache; `rpvalidator explain` may say why")
    copies = [each for each in stored if not each.retired] or stored
    return (Explainer(published).in_use(copies) or copies[0]).content


def _read(file: Path, name: str) -> InspectedFile:
    def chunks() -> Iterator[bytes]:
        with file.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            while chunk := stream.read(_CHUNK):
                yield chunk

    start = next(chunks(), b"")
    is_xml = decode_text(start[:1024], replace=True).lstrip().startswith("<")
    most = _LIMITS.download_bytes if is_xml else _LIMITS.object_bytes
    if is_ccr(start):
        most = MOST_BYTES
    digest, size, parts = sha256(), 0, []
    for chunk in chunks():
        digest.update(chunk)
        size += len(chunk)
        if size > most:
            raise InputError(f"it is over {most:,} bytes, more than a validator would accept")
        if not is_xml:
            parts.append(chunk)
    if is_xml:
        return InspectedFile(name, digest.hexdigest(), size, decode_rrdp(chunks))
    if is_ccr(start):
        decoded = DecodedFile("ccr", ccr_fields(decode_ccr(b"".join(parts))))
        return InspectedFile(name, digest.hexdigest(), size, decoded)
    return _read_object(name, der_from_pem(b"".join(parts)))


def _read_object(name: str, data: bytes) -> InspectedFile:
    extension, digest = Path(name).suffix[1:].lower(), sha256(data).hexdigest()
    if decoded := decode_object(extension, data):
        return InspectedFile(name, digest, len(data), decoded, data)
    if extension == "tal" or _BEGINS_AS_A_TAL.match(decode_text(data, replace=True)):
        fields = tal_fields(decode_tal(Path(name).stem, data))
        return InspectedFile(name, digest, len(data), DecodedFile("tal", fields))
    raise InputError("it is not a certificate, CRL, signed object, TAL, CCR or RRDP file")
