"""Key pairs, and the PKCS #8 files in which a lab keeps them. Only their owner can read those.

A key is never replaced or deleted. One-time EE keys are not stored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha1
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from rpvalidator.lab.disk import replace_file
from rpvalidator.model.errors import InputError

_OWNER_ONLY = 0o600


class Key:
    """An RSA key pair, generated afresh unless one is given."""

    def __init__(self, private: rsa.RSAPrivateKey | None = None) -> None:
        self.private = private or rsa.generate_private_key(65537, 2048)

    @cached_property
    def info(self) -> bytes:
        return self._public_bytes(PublicFormat.SubjectPublicKeyInfo)

    @cached_property
    def identifier(self) -> bytes:
        return sha1(self._public_bytes(PublicFormat.PKCS1)).digest()

    def _public_bytes(self, form: PublicFormat) -> bytes:
        return self.private.public_key().public_bytes(Encoding.DER, form)

    def sign(self, message: bytes) -> bytes:
        return self.private.sign(message, padding.PKCS1v15(), SHA256())


def describe_router_key(key: ec.EllipticCurvePublicKey) -> tuple[bytes, bytes]:
    """The SubjectPublicKeyInfo and the key identifier."""
    point = key.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    return key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo), sha1(point).digest()


@dataclass(frozen=True, slots=True)
class Keyring:
    directory: Path
    new_key: Callable[[], Key]

    def of_ca(self, name: str, key_id: str | None) -> Key:
        """`key_id` identifies the CA's key in the previous build. It is None for a new CA."""
        path = self.directory / f"{name}.pem"
        remedy = "restore it from a backup, or rename the CA to give it a new key"
        if not path.exists():
            if key_id:
                raise InputError(f"{path}, the key of the CA {name!r}, is missing; {remedy}")
            key = self.new_key()
            self._save(path, key.private)
            return key
        private = _load(path)
        if not (
            isinstance(private, rsa.RSAPrivateKey)
            and (private.key_size, private.public_key().public_numbers().e) == (2048, 65537)
        ):
            raise InputError(f"{path} is not an unencrypted RSA key that meets RFC 7935; {remedy}")
        key = Key(private)
        if key_id not in (None, key.identifier.hex()):
            raise InputError(f"{path} is not the key that the CA {name!r} had; {remedy}")
        return key

    def of_router(self, ca: str, name: str, predecessor: str | None) -> ec.EllipticCurvePublicKey:
        """A successor gets a copy of its predecessor's file, to use once that one is retired."""
        own = self.directory / f"{ca}.router-{name}.pem"
        path = self.directory / f"{predecessor or ca}.router-{name}.pem"
        if not path.exists():
            self._save(path, ec.generate_private_key(ec.SECP256R1()))
        key = _load(path)
        if not (isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name == "secp256r1"):
            raise InputError(f"{path} is not an unencrypted P-256 key; remove it to get a new key")
        if not own.exists():
            self._save(own, key)
        return key.public_key()

    def _save(self, path: Path, key: PrivateKeyTypes) -> None:
        self.directory.mkdir(0o700, exist_ok=True)
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        replace_file(path, key.private_bytes(*form, serialization.NoEncryption()), _OWNER_ONLY)


def _load(path: Path) -> PrivateKeyTypes | None:
    if path.stat().st_mode & 0o077:  # copying may have widened the permissions
        path.chmod(_OWNER_ONLY)
    try:
        return serialization.load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None
