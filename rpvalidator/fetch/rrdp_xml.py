"""The three RRDP files (RFC 8182 3.5), parsed as a stream and without a DTD."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from xml.parsers import expat

from pybase64 import b64decode

from rpvalidator.model.findings import Rejection
from rpvalidator.model.repository import Header, Reference
from rpvalidator.model.rules import Rule

NAMESPACE = "http://www.ripe.net/rpki/rrdp"

_LONGEST_TAG = 1 << 20  # expat buffers a tag whole, and rescans it for every chunk
_MOST_PREFIXES = 8
_LONGEST_ENCODING = 40  # as for any name that IANA registers
_ATTRIBUTES = frozenset({"uri", "hash", "serial"})
_PREFIXED = re.compile(r"xmlns:(?!xml$|xmlns$)[^:]+")
_SESSION = re.compile(r"[-0-9a-fA-F]{1,64}")
_SERIAL = re.compile(r"[0-9]{1,64}")
_HASH = re.compile(r"[0-9a-fA-F]{64}")
_WHITESPACE = " \t\r\n"


@dataclass(slots=True)
class Element:
    name: str
    attributes: dict[str, str]
    text: str | None = ""  # None if it was too long to keep


class Deltas(Mapping[int, Reference]):
    """The deltas by serial. Keys are text, since a publisher can make integer hashes collide."""

    def __init__(self) -> None:
        self._by_decimal: dict[str, Reference] = {}

    def add(self, serial: int, reference: Reference) -> None:
        if self._by_decimal.setdefault(str(serial), reference) != reference:
            raise Rejection(Rule.RRDP_MALFORMED, f"two deltas have the serial {serial}")

    def __getitem__(self, serial: int) -> Reference:
        return self._by_decimal[str(serial)]

    def __iter__(self) -> Iterator[int]:
        return map(int, self._by_decimal)

    def __len__(self) -> int:
        return len(self._by_decimal)


class Notification(NamedTuple):
    header: Header
    snapshot: Reference
    deltas: Deltas


class FileChange(NamedTuple):
    """A publish or withdraw element."""

    uri: str
    replaces: bytes | None  # the hash of the object that must be there now
    withdraws: bool
    content: bytes | None  # None for a withdrawal, and for an object over the size limit


def parse_notification(chunks: Iterable[bytes]) -> Notification:
    elements = _elements(chunks, 0)
    header = _header(next(elements), "notification")
    snapshots: list[Reference] = []
    deltas = Deltas()
    for element in elements:
        location, digest = _attribute(element, "uri"), _attribute(element, "hash", _HASH)
        reference = Reference(location, digest.lower())
        if element.name == "snapshot":
            snapshots.append(reference)
        elif element.name == "delta":
            deltas.add(_serial(element), reference)
        else:
            raise Rejection(Rule.RRDP_MALFORMED, f"<{element.name}> in a notification file")
    if len(snapshots) != 1:
        raise Rejection(Rule.RRDP_MALFORMED, f"{len(snapshots)} snapshots", "one")
    return Notification(header, snapshots[0], deltas)


def parse_changes(
    chunks: Iterable[bytes], kind: str, most_bytes: int
) -> tuple[Header, Iterator[FileChange]]:
    """Read a file of the `kind` snapshot or delta. The iterator raises if the rest is malformed."""
    elements = _elements(chunks, 2 * most_bytes + 1024)  # room for base64 and line breaks
    header = _header(next(elements), kind)
    return header, (_change(element, kind, most_bytes) for element in elements)


def root_name(chunks: Iterable[bytes]) -> str:
    return next(_elements(chunks, 0)).name


def _change(element: Element, kind: str, most_bytes: int) -> FileChange:
    location = _attribute(element, "uri")
    withdraws = element.name == "withdraw" and kind == "delta"
    if not withdraws and element.name != "publish":
        raise Rejection(Rule.RRDP_MALFORMED, f"<{element.name}> in a {kind} file")
    replaces = None
    if withdraws or (kind == "delta" and "hash" in element.attributes):
        replaces = bytes.fromhex(_attribute(element, "hash", _HASH))
    if withdraws or element.text is None:
        return FileChange(location, replaces, withdraws, None)
    content = _base64(element.text, location)
    return FileChange(location, replaces, False, content if len(content) <= most_bytes else None)


def _base64(text: str, location: str) -> bytes:
    for space in _WHITESPACE:  # many times quicker than `translate`, or than failing first
        if space in text:
            text = text.replace(space, "")
    try:
        return b64decode(text, validate=True)
    except ValueError:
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
    """Resolves namespaces itself: expat would copy a long one into each attribute that uses it."""

    def __init__(self, longest_text: int) -> None:
        self._longest_text = longest_text
        self._ready: list[Element] = []
        self._root_scope: dict[str, str] = {}
        self._child: Element | None = None
        self._usual_names: dict[str, str] = {}  # as written, and as resolved in the root's scope
        self._text: list[str] = []
        self._text_length = 0
        self._bytes_fed = 0
        self._declarations: set[str] = set()
        self._parser = parser = expat.ParserCreate(intern=None)
        parser.buffer_text, parser.buffer_size = True, 1 << 16
        parser.XmlDeclHandler = self._check_encoding
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler = self._start_root
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._characters

    def feed(self, chunk: bytes, *, final: bool) -> list[Element]:
        try:
            self._parser.Parse(chunk, final)
        except (expat.ExpatError, LookupError, ValueError) as error:  # the last two: an encoding
            raise Rejection(Rule.RRDP_MALFORMED, error) from None
        self._bytes_fed += len(chunk)
        unparsed = self._bytes_fed - self._parser.CurrentByteIndex
        if not final and unparsed > _LONGEST_TAG + len(chunk):
            raise Rejection(Rule.RRDP_MALFORMED, "a tag or comment does not end")
        ready, self._ready = self._ready, []
        return ready

    def _refuse_doctype(self, *declaration: object) -> None:
        raise Rejection(Rule.RRDP_MALFORMED, "it has a DTD")

    def _check_encoding(self, version: str, encoding: str | None, standalone: int) -> None:
        # Python caches each name that it looks up.
        if encoding and len(encoding) > _LONGEST_ENCODING:
            raise Rejection(Rule.RRDP_MALFORMED, f"the encoding {encoding}")

    def _start_root(self, qualified_name: str, attributes: dict[str, str]) -> None:
        self._root_scope = scope = self._take_declarations(attributes)
        for attribute in attributes:
            prefix, colon, _ = attribute.rpartition(":")
            if colon and prefix != "xml" and f"xmlns:{prefix}" not in scope:
                raise Rejection(Rule.RRDP_MALFORMED, f"the prefix of {attribute} is not declared")
        self._ready.append(Element(_local_name(qualified_name, scope), attributes))
        self._parser.StartElementHandler = self._start_child

    def _start_child(self, qualified_name: str, attributes: dict[str, str]) -> None:
        if self._child:
            found = f"<{qualified_name}> is nested in <{self._child.name}>"
            raise Rejection(Rule.RRDP_MALFORMED, found)
        if not _ATTRIBUTES.issuperset(attributes):
            scope = self._root_scope | self._take_declarations(attributes)
            name = _local_name(qualified_name, scope)
            # expat never forgets an attribute's name, so invented ones could fill the memory.
            if not _ATTRIBUTES.issuperset(attributes):
                raise Rejection(Rule.RRDP_MALFORMED, f"<{name}> has an unknown attribute")
        elif not (name := self._usual_names.get(qualified_name, "")):
            name = self._usual_names[qualified_name] = _local_name(qualified_name, self._root_scope)
        self._child = Element(name, attributes)

    def _take_declarations(self, attributes: dict[str, str]) -> dict[str, str]:
        """Move the namespace declarations out of an element's attributes."""
        names = [name for name in attributes if name.partition(":")[0] == "xmlns"]
        self._declarations.update(names)
        if len(self._declarations) > _MOST_PREFIXES:  # expat never forgets these either
            raise Rejection(Rule.RRDP_MALFORMED, "it declares too many namespaces")
        for name in names:
            if name != "xmlns" and not (_PREFIXED.fullmatch(name) and attributes[name]):
                raise Rejection(Rule.RRDP_MALFORMED, f"{name} is not a valid declaration")
        return {name: attributes.pop(name) for name in names}

    def _characters(self, text: str) -> None:
        if self._child:
            self._text_length += len(text)
            if self._text_length <= self._longest_text:
                self._text.append(text)
        elif not text.isspace():
            raise Rejection(Rule.RRDP_MALFORMED, "there is text between its elements")

    def _end(self, qualified_name: str) -> None:
        if child := self._child:
            child.text = "".join(self._text) if self._text_length <= self._longest_text else None
            self._ready.append(child)
            self._child, self._text, self._text_length = None, [], 0


def _local_name(qualified_name: str, scope: dict[str, str]) -> str:
    prefix, colon, name = qualified_name.rpartition(":")
    if scope.get(f"xmlns{colon}{prefix}") != NAMESPACE:
        raise Rejection(Rule.RRDP_MALFORMED, f"<{name}> is not in the namespace {NAMESPACE}")
    return name
