"""The three RRDP files (RFC 8182 3.5), parsed as a stream and without a DTD."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.parsers import expat

from pybase64 import b64decode

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

NAMESPACE = "http://www.ripe.net/rpki/rrdp"

_LONGEST_TAG = 1 << 20  # expat buffers a tag whole, and rescans it for every chunk
_MOST_PREFIXES = 8
_ATTRIBUTES = frozenset({"uri", "hash", "serial"})
_SESSION = re.compile(r"[-0-9a-fA-F]{1,64}")
_SERIAL = re.compile(r"[0-9]{1,64}")
_HASH = re.compile(r"[0-9a-fA-F]{64}")
_WITHOUT_WHITESPACE = str.maketrans("", "", " \t\r\n")


class Element(NamedTuple):
    name: str
    attributes: dict[str, str]
    text: str | None  # None if it was too long to keep


class Header(NamedTuple):
    session: str
    serial: int


class Reference(NamedTuple):
    uri: str
    sha256: str  # lower-case hexadecimal


class Notification(NamedTuple):
    header: Header
    snapshot: Reference
    deltas: dict[int, Reference]


class Change(NamedTuple):
    """A publish or withdraw element."""

    uri: str
    replaces: bytes | None  # the hash of the object that must be there now
    withdraws: bool
    content: bytes | None  # None for a withdrawal, and for an object over the size limit


def parse_notification(chunks: Iterable[bytes]) -> Notification:
    elements = _elements(chunks, 0)
    header = _header(next(elements), "notification")
    snapshots: list[Reference] = []
    deltas: dict[int, Reference] = {}
    for element in elements:
        reference = Reference(
            _attribute(element, "uri"), _attribute(element, "hash", _HASH).lower()
        )
        if element.name == "snapshot":
            snapshots.append(reference)
        elif element.name != "delta":
            raise Rejection(Rule.RRDP_MALFORMED, f"<{element.name}> in a notification file")
        elif deltas.setdefault(_serial(element), reference) != reference:
            raise Rejection(Rule.RRDP_MALFORMED, f"two deltas have the serial {_serial(element)}")
    if len(snapshots) != 1:
        raise Rejection(Rule.RRDP_MALFORMED, f"{len(snapshots)} snapshots", "one")
    return Notification(header, snapshots[0], deltas)


def parse_changes(
    chunks: Iterable[bytes], kind: str, most_bytes: int
) -> tuple[Header, Iterator[Change]]:
    """Read a file of the `kind` snapshot or delta. The iterator raises if the rest is malformed."""
    elements = _elements(chunks, 2 * most_bytes + 1024)  # room for base64 and line breaks
    header = _header(next(elements), kind)
    return header, (_change(element, kind, most_bytes) for element in elements)


def root_name(chunks: Iterable[bytes]) -> str:
    return next(_elements(chunks, 0)).name


def _change(element: Element, kind: str, most_bytes: int) -> Change:
    location = _attribute(element, "uri")
    withdraws = element.name == "withdraw" and kind == "delta"
    if not withdraws and element.name != "publish":
        raise Rejection(Rule.RRDP_MALFORMED, f"<{element.name}> in a {kind} file")
    replaces = None
    if withdraws or (kind == "delta" and "hash" in element.attributes):
        replaces = bytes.fromhex(_attribute(element, "hash", _HASH))
    if withdraws or element.text is None:
        return Change(location, replaces, withdraws, None)
    content = _base64(element.text, location)
    return Change(location, replaces, False, content if len(content) <= most_bytes else None)


def _base64(text: str, location: str) -> bytes:
    try:
        return b64decode(text, validate=True)
    except ValueError:
        if (tight := text.translate(_WITHOUT_WHITESPACE)) != text:
            return _base64(tight, location)
        raise Rejection(Rule.RRDP_MALFORMED, f"the content of {location} is not base64") from None


def _header(root: Element, kind: str) -> Header:
    if root.name != kind:
        raise Rejection(Rule.RRDP_MALFORMED, f"<{root.name}>", f"<{kind}>")
    if _attribute(root, "version") != "1":
        raise Rejection(Rule.RRDP_MALFORMED, f"version {root.attributes['version']}", "version 1")
    return Header(_attribute(root, "session_id", _SESSION).lower(), _serial(root))


def _serial(element: Element) -> int:
    return int(_attribute(element, "serial", _SERIAL))


def _attribute(element: Element, name: str, pattern: re.Pattern[str] | None = None) -> str:
    value = element.attributes.get(name)
    if value is None or (pattern and not pattern.fullmatch(value)):
        raise Rejection(Rule.RRDP_MALFORMED, f"<{element.name}> has no valid {name} attribute")
    return value


def _elements(chunks: Iterable[bytes], longest_text: int) -> Iterator[Element]:
    """The root element as soon as it opens, then each of its children once it closes."""
    reader = _Reader(longest_text)
    for chunk in chunks:
        yield from reader.feed(chunk, final=False)
    yield from reader.feed(b"", final=True)


class _Reader:
    def __init__(self, longest_text: int) -> None:
        self._longest_text = longest_text
        self._ready: list[Element] = []
        self._open: list[tuple[str, dict[str, str]]] = []
        self._text: list[str] = []
        self._text_length = 0
        self._bytes_fed = 0
        self._prefixes: set[str | None] = set()
        self._parser = parser = expat.ParserCreate(namespace_separator=" ", intern=None)
        parser.buffer_text, parser.buffer_size = True, 1 << 16
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartNamespaceDeclHandler = self._declare
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._characters

    def feed(self, chunk: bytes, *, final: bool) -> list[Element]:
        try:
            self._parser.Parse(chunk, final)
        except (expat.ExpatError, LookupError, ValueError) as error:  # the last two: an encoding
            raise Rejection(Rule.RRDP_MALFORMED, error) from None
        self._bytes_fed += len(chunk)
        if not final and self._bytes_fed - self._parser.CurrentByteIndex > _LONGEST_TAG + len(
            chunk
        ):
            raise Rejection(Rule.RRDP_MALFORMED, "a tag or comment does not end")
        ready, self._ready = self._ready, []
        return ready

    def _refuse_doctype(self, *declaration: object) -> None:
        raise Rejection(Rule.RRDP_MALFORMED, "it has a DTD")

    def _declare(self, prefix: str | None, namespace: str | None) -> None:
        self._prefixes.add(prefix)
        if len(self._prefixes) > _MOST_PREFIXES:  # expat never forgets one of these either
            raise Rejection(Rule.RRDP_MALFORMED, "it declares too many namespaces")

    def _start(self, qualified_name: str, attributes: dict[str, str]) -> None:
        namespace, _, name = qualified_name.rpartition(" ")
        if namespace != NAMESPACE:
            raise Rejection(Rule.RRDP_MALFORMED, f"<{name}> is not in the namespace {NAMESPACE}")
        if len(self._open) == 2:
            raise Rejection(Rule.RRDP_MALFORMED, f"<{name}> is nested in <{self._open[1][0]}>")
        # expat never forgets an attribute's name, so invented ones could fill the memory.
        if not attributes.keys() <= _ATTRIBUTES and self._open:
            raise Rejection(Rule.RRDP_MALFORMED, f"<{name}> has an unknown attribute")
        if not self._open:
            self._ready.append(Element(name, attributes, ""))
        self._open.append((name, attributes))
        self._text, self._text_length = [], 0

    def _characters(self, text: str) -> None:
        self._text_length += len(text)
        if len(self._open) == 1 and not text.isspace():
            raise Rejection(Rule.RRDP_MALFORMED, "there is text between its elements")
        if len(self._open) == 2 and self._text_length <= self._longest_text:
            self._text.append(text)

    def _end(self, qualified_name: str) -> None:
        name, attributes = self._open.pop()
        if self._open:
            text = "".join(self._text) if self._text_length <= self._longest_text else None
            self._ready.append(Element(name, attributes, text))
