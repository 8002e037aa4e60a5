"""RRDP files (RFC 8182 3.5), each written without the others.

The lab's repository writes a whole snapshot for each serial, which is too slow at this size.
"""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from hashlib import sha256
from pathlib import Path
from uuid import UUID

from benchmarks.shape import Site

FIRST_SERIAL = 1000  # which leaves room for a notification file to list earlier deltas

_NAMESPACE = "http://www.ripe.net/rpki/rrdp"


def session_of(site: Site) -> str:
    return str(UUID(bytes=sha256(site.url.encode()).digest()[:16], version=4))  # RFC 8182 3.3.1


def write_snapshot(path: Path, site: Site, files: Iterable[tuple[str, bytes]]) -> str:
    """Returns the file's hash."""
    elements = (_publish(uri, data, None) for uri, data in files)
    return _write(path, _document("snapshot", session_of(site), FIRST_SERIAL, elements))


def write_delta(
    path: Path, site: Site, serial: int, old: Mapping[str, bytes], new: Mapping[str, bytes]
) -> str:
    """Returns the file's hash."""
    elements = [
        _publish(uri, data, old.get(uri)) for uri, data in new.items() if old.get(uri) != data
    ]
    elements += (
        f'<withdraw uri="{uri}" hash="{sha256(old[uri]).hexdigest()}"/>\n'.encode()
        for uri in sorted(old.keys() - new.keys())
    )
    return _write(path, _document("delta", session_of(site), serial, elements))


def notification(
    site: Site, session: str, serial: int, snapshot_hash: str, delta_hashes: Mapping[int, str]
) -> bytes:
    elements = [f'<snapshot uri="{site.url}snapshot-{serial}.xml" hash="{snapshot_hash}"/>\n']
    elements += (
        f'<delta serial="{number}" uri="{site.url}delta-{number}.xml" hash="{digest}"/>\n'
        for number, digest in sorted(delta_hashes.items(), reverse=True)
    )
    return b"".join(_document("notification", session, serial, map(str.encode, elements)))


def _document(kind: str, session: str, serial: int, elements: Iterable[bytes]) -> Iterator[bytes]:
    identity = f'version="1" session_id="{session}" serial="{serial}"'
    yield f'<{kind} xmlns="{_NAMESPACE}" {identity}>\n'.encode()
    yield from elements
    yield f"</{kind}>\n".encode()


def _publish(uri: str, data: bytes, old: bytes | None) -> bytes:
    replaces = "" if old is None else f' hash="{sha256(old).hexdigest()}"'
    return f'<publish uri="{uri}"{replaces}>'.encode() + b64encode(data) + b"</publish>\n"


def _write(path: Path, chunks: Iterable[bytes]) -> str:
    digest = sha256()
    with path.open("wb") as file:
        for chunk in chunks:
            digest.update(chunk)
            file.write(chunk)
    return digest.hexdigest()
