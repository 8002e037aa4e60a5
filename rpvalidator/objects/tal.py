"""Trust anchor locators (RFC 8630 2.2), and the older form that has no blank line."""

import base64
from dataclasses import dataclass

from rpvalidator.model import uri
from rpvalidator.model.constraints import Constraints
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.text import decode_text
from rpvalidator.objects.keys import rsa_key_identifier


@dataclass(frozen=True, slots=True)
class Tal:
    name: str
    uris: tuple[str, ...]
    key_info: bytes
    constraints: Constraints | None = None


def decode_tal(name: str, data: bytes) -> Tal:
    """A TAL is the operator's own file, so a fault in it is an `InputError`."""
    uris: list[str] = []
    key_text: list[str] = []
    for number, raw_line in enumerate(decode_text(data, replace=True).split("\n"), 1):
        line = raw_line.strip()
        if not line or line.startswith("#"):
            continue
        if ":" not in line:
            key_text += line.split()
        elif key_text:
            raise InputError(
                f"line {number}: only comments may come before a URI; start them with #"
            )
        else:
            uris.append(_read_uri(line, number))
    if not uris:
        raise InputError("it has no URI; a TAL is rsync or HTTPS URIs, a blank line and a key")
    return Tal(name, tuple(dict.fromkeys(uris)), _read_key("".join(key_text)))


def certificate_uri(text: str) -> str | None:
    """The normal form of the rsync or HTTPS URI of a file, or None.

    Real TAKs have `rsync://host/root.cer`. That lacks a module, so only its fetch fails.
    """
    rsync_uri = uri.rsync_uri if text.endswith(".cer") else uri.rsync_file_uri
    location = uri.https_uri(text) or rsync_uri(text)
    return location if location and not location.endswith("/") else None


def _read_uri(line: str, number: int) -> str:
    location = certificate_uri(line)
    if location is None:
        raise InputError(f"line {number}: {line[:200]!r} is not the rsync or HTTPS URI of a file")
    return location


def _read_key(text: str) -> bytes:
    if not text:
        raise InputError("this TAL has no key after its URIs")
    try:
        key_info = base64.b64decode(text, validate=True)
    except ValueError:
        raise InputError("its key is not valid base64; was part of it lost in copying?") from None
    try:
        rsa_key_identifier(key_info)
    except Rejection as rejection:
        raise InputError(f"{rejection}; was part of it lost in copying?") from None
    return key_info
