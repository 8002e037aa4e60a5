"""Key pairs, as certificates hold and identify them."""

from functools import cached_property
from hashlib import sha1

from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat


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
