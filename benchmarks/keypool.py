"""Cheap RSA keys, as pairs from a pool of primes.

Keys that share a prime give each other away, so this is for benchmarks and tests alone.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import count
from math import isqrt

from cryptography.hazmat.primitives.asymmetric import rsa

from rpvalidator.lab.keys import Key

_EXPONENT = 65537


def generate_primes(number: int) -> list[int]:
    keys = (rsa.generate_private_key(_EXPONENT, 2048) for _ in range((number + 1) // 2))
    return [prime for key in keys for prime in (key.private_numbers().p, key.private_numbers().q)]


class PooledKey(Key):
    def __init__(self, p: int, q: int) -> None:
        self._primes = p, q

    @cached_property
    def private(self) -> rsa.RSAPrivateKey:  # type: ignore[override]
        p, q = self._primes
        d = pow(_EXPONENT, -1, (p - 1) * (q - 1))
        public = rsa.RSAPublicNumbers(_EXPONENT, p * q)
        numbers = rsa.RSAPrivateNumbers(p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), public)
        return numbers.private_key(unsafe_skip_rsa_key_validation=True)

    def __reduce__(self) -> tuple[type, tuple[int, int]]:
        return PooledKey, self._primes


def keys_from(primes: list[int], start: int = 0) -> Iterator[Key]:
    """Every pair from the one numbered `start`, each different from all the others."""
    for index in count(start):
        larger = (isqrt(8 * index + 1) + 1) // 2
        if larger >= len(primes):
            raise RuntimeError(f"{len(primes)} primes give too few keys")
        yield PooledKey(primes[larger], primes[index - larger * (larger - 1) // 2])
