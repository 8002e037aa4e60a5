"""A repository's files, written out as an rsync tree or as RRDP."""

from base64 import b64encode
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from uuid import uuid4
from xml.sax.saxutils import quoteattr

_NAMESPACE = "http://www.ripe.net/rpki/rrdp"
_DELTAS_KEPT = 100


@dataclass(eq=False)
class Repository:
    module: str  # rsync://host/module/
    rrdp: str | None = None  # https://host/path/, where its RRDP files are served
    files: dict[str, bytes] = field(default_factory=dict)  # by URI

    session: str = field(default_factory=lambda: str(uuid4()))
    serial: int = 0
    deltas: dict[int, str] = field(default_factory=dict)  # the hash of each
    announced: dict[str, bytes] = field(default_factory=dict)  # the files as of `serial`
    bounds_deltas: bool = False  # client tests need more deltas than RFC 8182 allows

    @property
    def notify(self) -> str | None:
        return self.rrdp and self.rrdp + "notification.xml"

    def write_tree(self, mirror: Path) -> None:
        """Make the module's directory under `mirror` hold exactly these files."""
        wanted = {mirror / uri.removeprefix("rsync://"): data for uri, data in self.files.items()}
        for path in (mirror / self.module.removeprefix("rsync://")).rglob("*"):
            if path not in wanted and not path.is_dir():
                path.unlink()
        for path, data in wanted.items():
            if not path.is_file() or path.read_bytes() != data:
                _write(path, [data])

    def new_session(self) -> None:
        self.session, self.serial, self.deltas = str(uuid4()), 0, {}

    def write_rrdp(self, directory: Path) -> None:
        """Announce what has changed as the next serial. The notification file comes last."""
        if self.serial and self.files == self.announced:
            return
        self.serial += 1
        if self.serial > 1:
            delta = self._document("delta", self._changes())
            self.deltas[self.serial] = _write(directory / self.path_of(self.serial, "delta"), delta)
            self.deltas.pop(self.serial - _DELTAS_KEPT, None)
        snapshot = self._document("snapshot", (_publish(*each) for each in self.files.items()))
        digest = _write(directory / self.path_of(self.serial, "snapshot"), snapshot)
        self.announced = dict(self.files)
        if self.bounds_deltas:
            self._drop_excess_deltas(directory)

        references = [self._reference("snapshot", self.serial, digest)]
        references += (self._reference("delta", *each) for each in reversed(self.deltas.items()))
        _write(directory / "notification.xml", self._document("notification", references))
        # The previous snapshot is kept for a client that has just read the old notification.
        (directory / self.path_of(self.serial - 2, "snapshot")).unlink(missing_ok=True)
        (directory / self.path_of(self.serial - _DELTAS_KEPT - 1, "delta")).unlink(missing_ok=True)

    def path_of(self, serial: int, kind: str) -> str:
        return f"{self.session}/{kind}-{serial}.xml"

    def _drop_excess_deltas(self, directory: Path) -> None:
        """RFC 8182 3.3.2: the listed deltas together must be no larger than the snapshot."""
        room = (directory / self.path_of(self.serial, "snapshot")).stat().st_size
        for serial in sorted(self.deltas, reverse=True):
            room -= (directory / self.path_of(serial, "delta")).stat().st_size
            if room < 0:
                del self.deltas[serial]

    def _changes(self) -> Iterator[bytes]:
        for uri, data in self.files.items():
            if (old := self.announced.get(uri)) != data:
                replaces = "" if old is None else f' hash="{sha256(old).hexdigest()}"'
                yield _publish(uri, data, replaces)
        for uri in sorted(self.announced.keys() - self.files.keys()):
            digest = sha256(self.announced[uri]).hexdigest()
            yield f'<withdraw uri={quoteattr(uri)} hash="{digest}"/>\n'.encode()

    def _document(self, kind: str, elements: Iterable[bytes]) -> Iterator[bytes]:
        identity = f'version="1" session_id="{self.session}" serial="{self.serial}"'
        yield f'<{kind} xmlns="{_NAMESPACE}" {identity}>\n'.encode()
        yield from elements
        yield f"</{kind}>\n".encode()

    def _reference(self, kind: str, serial: int, digest: str) -> bytes:
        number = f' serial="{serial}"' if kind == "delta" else ""
        location = quoteattr(f"{self.rrdp}{self.path_of(serial, kind)}")
        return f'<{kind}{number} uri={location} hash="{digest}"/>\n'.encode()


def _publish(uri: str, data: bytes, replaces: str = "") -> bytes:
    return f"<publish uri={quoteattr(uri)}{replaces}>".encode() + b64encode(data) + b"</publish>\n"


def _write(path: Path, chunks: Iterable[bytes]) -> str:
    """Replace a file in one step, and return its hash."""
    path.parent.mkdir(parents=True, exist_ok=True)
    digest, draft = sha256(), path.with_name(f".{path.name}.part")
    with draft.open("wb") as file:
        for chunk in chunks:
            digest.update(chunk)
            file.write(chunk)
    draft.replace(path)
    return digest.hexdigest()
