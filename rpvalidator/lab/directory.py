"""A lab's directory. A new build replaces the previous build atomically.

    NAME.tal                  a copy of the current build's TAL
    mirror, rrdp              links into `current`
    current                   a link to the latest build; replacing the link publishes a build
    builds/N/                 mirror/, rrdp/, the TALs and state.json
    keys/                     private keys in PKCS #8, which only their owner can read

The previous build is kept, because a client may still be reading it. A key is never replaced or
deleted. Temporary files have fixed names, so only one process may change a given path at a time.
"""

import fcntl
import json
import os
import shutil
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, is_dataclass
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from rpvalidator.lab.keys import Key
from rpvalidator.model.errors import BusyError, InputError

_LINKS = "mirror", "rrdp"
_STATE = "state.json"
_FORMAT = 1
_OWNER_ONLY = 0o600


@dataclass(frozen=True, slots=True)
class Issued:
    terms: list[str]  # the inputs to the object; a change causes it to be issued again
    serial: int
    issued_at: int
    not_after: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Revocation:
    serial: int
    revoked_at: int
    not_after: int


@dataclass(frozen=True, slots=True)
class CaState:
    key_id: str
    last_serial: int = 0
    number: int = 0  # of its manifest and CRL
    issued: dict[str, Issued] = field(default_factory=dict)  # by URI, its manifest included
    revoked: list[Revocation] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Delta:
    serial: int
    sha256: str


@dataclass(frozen=True, slots=True)
class State:
    """What one build saves for the next, as JSON with Unix times and base64. It has no secrets.

    Later releases must read it. A change of meaning needs a new `_FORMAT` and a reader for the old.
    """

    build: int = 0
    issued_at: int = 0
    rsync: str = ""
    rrdp: str = ""
    session: str = ""
    serial: int = 0
    deltas: list[Delta] = field(default_factory=list)
    anchors: list[str] = field(default_factory=list)  # to sync from, so without any successor
    cas: dict[str, CaState] = field(default_factory=dict)  # including CAs removed from the plan
    files: dict[str, bytes] = field(default_factory=dict)  # as published, by URI


class LabDirectory:
    def __init__(self, root: Path) -> None:
        self.root, self.current = root, root / "current"
        self._keys, self._builds = root / "keys", root / "builds"

    def tal(self, anchor: str) -> Path:
        return self.root / f"{anchor}.tal"

    def state(self) -> State | None:
        """None if no build has been published here."""
        if os.path.lexists(self.current) or (self.root / "mirror").is_symlink():
            return _read_state(self.current / _STATE)
        return None

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = self.root / "lab.lock"
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"{self.root} is not a directory; choose another --out")
        # Another build may be starting. It creates the lock first, so check the lock last.
        links = [self.root / name for name in ("current", *_LINKS)]
        found = [path for path in (*links, self._keys, self._builds) if os.path.lexists(path)]
        if found and not lock.exists() and not (self.current / _STATE).exists():
            raise InputError(
                f"{found[0]} does not belong to a lab; move it, or choose another --out"
            )
        for path in links:
            if path.exists() and not path.is_symlink():
                raise InputError(f"{path} should be a link; copy a lab with `cp -a` to keep links")
        self.root.mkdir(parents=True, exist_ok=True)
        with lock.open("a") as handle:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BusyError(f"another build holds {self.root}; wait for it to end") from None
            yield

    def check_room_for(self, anchors: Iterable[str]) -> None:
        """Refuse to overwrite a TAL that this lab did not write."""
        for path in map(self.tal, anchors):
            if path.exists() and not any(self._builds.glob(f"*/{path.name}")):
                raise InputError(
                    f"{path} is not from this lab; move it, or rename the trust anchor"
                )

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty directory to fill and then `publish`. Clients cannot see it until then."""
        draft = self._builds / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        try:
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def carry_over(self, draft: Path, names: Iterable[str]) -> None:
        """Link files from the current build, so that rsync sees them as unchanged."""
        for name in names:
            old, new = self.current / name, draft / name
            if old.is_file() and not old.is_symlink():
                new.parent.mkdir(parents=True, exist_ok=True)
                try:
                    new.hardlink_to(old)
                except OSError:
                    shutil.copy2(old, new)

    def publish(self, draft: Path, state: State) -> None:
        document = {"format": _FORMAT} | asdict(state)
        encoded = json.dumps(document, indent=1, default=lambda data: b64encode(data).decode())
        (draft / _STATE).write_text(encoded)
        for path in (*draft.rglob("*"), draft):
            if path.is_dir() or path.stat().st_nlink == 1:
                _flush(path)
        build = self._builds / str(state.build)
        shutil.rmtree(build, ignore_errors=True)  # a killed build may have left this directory
        draft.rename(build)
        _flush(self._builds)

        tals = {self.root / tal.name: tal.read_bytes() for tal in build.glob("*.tal")}
        changed = {path: text for path, text in tals.items() if not _has_content(path, text)}
        for path in changed:
            if (self.current / path.name).exists():  # switch the TAL with the repository
                _replace_link(path, f"current/{path.name}")
        _replace_link(self.current, f"builds/{build.name}")

        for name in _LINKS:
            _replace_link(self.root / name, f"current/{name}")
        for path, text in changed.items():
            replace_file(path, text)
        self._remove_old_files(state)

    def _remove_old_files(self, state: State) -> None:
        for tal in self._builds.glob("*/*.tal"):
            copy = self.tal(tal.stem)
            if not (self.current / tal.name).exists() and _has_content(copy, tal.read_bytes()):
                copy.unlink()
        for build in self._builds.iterdir():
            if build.name not in (str(state.build), str(state.build - 1)):
                shutil.rmtree(build, ignore_errors=True)

    def ca_key(self, name: str, key_id: str | None, new_key: Callable[[], Key] = Key) -> Key:
        """`key_id` identifies the CA's key in the previous build. It is None for a new CA."""
        path = self._keys / f"{name}.pem"
        remedy = "restore it from a backup, or rename the CA to give it a new key"
        if not path.exists():
            if key_id:
                raise InputError(f"{path}, the key of the CA {name!r}, is missing; {remedy}")
            key = new_key()
            self._save_key(path, key.private)
            return key
        private = _load_key(path)
        if not (
            isinstance(private, rsa.RSAPrivateKey)
            and (private.key_size, private.public_key().public_numbers().e) == (2048, 65537)
        ):
            raise InputError(f"{path} is not an unencrypted RSA key that meets RFC 7935; {remedy}")
        key = Key(private)
        if key_id not in (None, key.identifier.hex()):
            raise InputError(f"{path} is not the key that the CA {name!r} had; {remedy}")
        return key

    def router_key(self, ca: str, name: str, predecessor: str | None) -> ec.EllipticCurvePublicKey:
        """A successor gets a copy of its predecessor's file, to use once that one is retired."""
        own = self._keys / f"{ca}.router-{name}.pem"
        path = self._keys / f"{predecessor or ca}.router-{name}.pem"
        if not path.exists():
            self._save_key(path, ec.generate_private_key(ec.SECP256R1()))
        key = _load_key(path)
        if not (isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name == "secp256r1"):
            raise InputError(f"{path} is not an unencrypted P-256 key; remove it to get a new key")
        if not own.exists():
            self._save_key(own, key)
        return key.public_key()

    def _save_key(self, path: Path, key: PrivateKeyTypes) -> None:
        self._keys.mkdir(0o700, exist_ok=True)
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        replace_file(path, key.private_bytes(*form, serialization.NoEncryption()), _OWNER_ONLY)


def _load_key(path: Path) -> PrivateKeyTypes | None:
    if path.stat().st_mode & 0o077:  # copying may have widened the permissions
        path.chmod(_OWNER_ONLY)
    try:
        return serialization.load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None


def _read_state(path: Path) -> State:
    try:
        document = json.loads(path.read_bytes())
        found = _decoded(int, document["format"])
        if found == _FORMAT:
            state: State = _decoded(State, document)
            return state
    except (ValueError, LookupError, TypeError, FileNotFoundError):
        raise InputError(
            f"{path} is missing or damaged; restore the lab from a backup, or start a new directory"
        ) from None
    raise InputError(f"{path} has format {found}, from a later release; upgrade rpvalidator")


def _decoded(kind: Any, value: Any) -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: _decoded(hint, value[name]) for name, hint in hints.items()})
    if kind is bytes:
        return b64decode(value, validate=True)
    if type(value) is not (get_origin(kind) or kind):
        raise TypeError(value)
    if isinstance(value, dict):
        return {key: _decoded(get_args(kind)[1], each) for key, each in value.items()}
    if isinstance(value, list):
        return [_decoded(get_args(kind)[0], each) for each in value]
    return value


def _has_content(path: Path, data: bytes) -> bool:
    with suppress(FileNotFoundError):
        return not path.is_symlink() and path.read_bytes() == data
    return False


def replace_file(path: Path, data: bytes, mode: int = 0o666) -> None:
    with _replacing(path) as temporary:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
        _flush(temporary)


def _replace_link(path: Path, target: str) -> None:
    with _replacing(path) as temporary:
        temporary.symlink_to(target)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """The change is atomic, and survives a power failure."""
    temporary = path.with_name(f".{path.name}.part")
    temporary.unlink(missing_ok=True)
    yield temporary
    temporary.replace(path)
    _flush(path.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
