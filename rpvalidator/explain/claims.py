"""A payload as a value, valid or not: which objects claim it, and whether it is served."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import groupby, islice
from typing import NamedTuple

from rpvalidator.model.resources import Prefix
from rpvalidator.objects import lenient
from rpvalidator.store.result import payload_sources, served_payloads
from rpvalidator.store.result.payload_sources import VrpKey, VrpSource
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection

_MOST_ROUTER_ASNS = 1000


class VrpClaim(NamedTuple):
    prefix: Prefix
    max_length: int
    asn: int

    @classmethod
    def of(cls, source: VrpSource) -> "VrpClaim":
        return cls(Prefix.unpack(source.packed), source.max_length, source.asn)

    @classmethod
    def of_key(cls, key: VrpKey) -> "VrpClaim":
        return cls(Prefix.unpack(key[0]), key[1], key[2])

    @property
    def key(self) -> VrpKey:
        return self.prefix.pack(), self.max_length, self.asn

    def __str__(self) -> str:
        most = f"-{self.max_length}" if self.max_length != self.prefix.length else ""
        return f"{self.prefix}{most} AS{self.asn}"

    def record(self) -> dict[str, object]:
        prefix = str(self.prefix)
        return {"type": "vrp", "asn": self.asn, "prefix": prefix, "maxLength": self.max_length}


class RouterKeyClaim(NamedTuple):
    asn: int
    ski: bytes

    def __str__(self) -> str:
        return f"router key {self.ski.hex().upper()} of AS{self.asn}"

    def record(self) -> dict[str, object]:
        return {"type": "router_key", "asn": self.asn, "ski": self.ski.hex().upper()}


class AspaClaim(NamedTuple):
    asn: int
    providers: tuple[int, ...]

    def __str__(self) -> str:
        return f"providers of AS{self.asn}: {' '.join(f'AS{each}' for each in self.providers)}"

    def __hash__(self) -> int:
        """A publisher could choose tuples that share a hash. Python salts the hash of text."""
        return hash(repr(self))

    def record(self) -> dict[str, object]:
        return {"type": "aspa", "customer_asid": self.asn, "providers": list(self.providers)}


Claim = VrpClaim | RouterKeyClaim | AspaClaim


class ClaimSource(NamedTuple):
    """One valid object's statement of one payload or provider. An assertion has point 0."""

    claim: Claim
    point_id: int
    file_id: int
    not_after: int
    expires: int  # which may have passed since the run

    @classmethod
    def of(cls, source: VrpSource) -> "ClaimSource":
        return cls(VrpClaim.of(source), *source[3:])


def parts_of(claim: Claim) -> list[Claim]:
    """The result and the history have a separate row for each provider of an ASPA."""
    if isinstance(claim, AspaClaim):
        return [AspaClaim(claim.asn, (each,)) for each in claim.providers]
    return [claim]


def united(parts: Sequence[Claim]) -> tuple[Claim, ...]:
    """The claims that these parts of one object make."""
    providers = tuple(n for each in parts if isinstance(each, AspaClaim) for n in each.providers)
    return (AspaClaim(parts[0].asn, providers),) if providers else tuple(parts)


def sources_in(
    published: Published, scope: Selection, withheld: bool = False
) -> Iterator[ClaimSource]:
    """With `withheld`, those that a SLURM filter removes."""
    yield from map(ClaimSource.of, payload_sources.vrp_sources(published, scope, withheld=withheld))
    if scope.asns:
        yield from key_and_aspa_sources(published, scope.asns, withheld)


def key_and_aspa_sources(
    published: Published, asns: tuple[int, ...], withheld: bool = False
) -> Iterator[ClaimSource]:
    """The sources of one claim are neighbours. With no ASes, those of every AS."""
    for asn, ski, *where in payload_sources.key_sources(published, asns, withheld):
        yield ClaimSource(RouterKeyClaim(asn, ski), *where)
    for asn, provider, *where in payload_sources.provider_sources(published, asns, withheld):
        yield ClaimSource(AspaClaim(asn, (provider,)), *where)


def claims_in(name: str, data: bytes) -> list[Claim]:
    if name.endswith(".roa") and (origins := lenient.origins_in(data)):
        asn, entries = origins
        return [VrpClaim(prefix, most, asn) for (prefix, most), _ in groupby(sorted(entries))]
    if name.endswith(".asa") and (providers := lenient.providers_in(data)):
        return [AspaClaim(*providers)]
    may_be_router = name.endswith(".cer") and not lenient.is_plainly_ca(data)
    router = lenient.certificate_in(data) if may_be_router else None
    if router and not router.is_ca and router.resources and router.key_id:
        ranges = router.resources.asns or ()
        asns = (asn for first, last in ranges for asn in range(first, last + 1))
        return [RouterKeyClaim(asn, router.key_id) for asn in islice(asns, _MOST_ROUTER_ASNS)]
    return []


class ServedPayloads:
    """Tells whether routers get a payload from any object. Each look-up is cached."""

    def __init__(self, published: Published) -> None:
        self._vrps = cache(partial(_served_vrps, published))
        self._others = cache(partial(_served_keys_and_providers, published))
        self._left_out = cache(lambda asn: payload_sources.customers_left_out(published, (asn,)))

    def __contains__(self, claim: Claim) -> bool:
        if isinstance(claim, VrpClaim):
            return (str(claim.prefix), claim.max_length) in self._vrps(claim.asn)
        parts = parts_of(claim)
        is_stated = bool(parts) and self._others(claim.asn).issuperset(parts)
        return is_stated and not self.leaves_out(claim)

    def leaves_out(self, claim: Claim) -> bool:
        """Whether this is an ASPA that is dropped because its customer has too many providers."""
        return isinstance(claim, AspaClaim) and bool(self._left_out(claim.asn))


def _served_vrps(published: Published, asn: int) -> set[tuple[str, int]]:
    return {(each.prefix, each.max_length) for each in served_payloads.vrps(published, asn)}


def _served_keys_and_providers(published: Published, asn: int) -> set[Claim]:
    """With AS0, which the served ASPA leaves out beside other providers."""
    sources = key_and_aspa_sources(published, (asn,))
    return {each.claim for each in sources if each.expires >= published.now}


def selects(selection: Selection, claim: Claim) -> bool:
    if selection.is_everything or claim.asn in selection.asns:
        return True
    return isinstance(claim, VrpClaim) and any(
        claim.prefix.covers(each) or (selection.more_specifics and each.covers(claim.prefix))
        for each in selection.prefixes
    )


def in_words(selection: Selection) -> str:
    return ", ".join([*(f"AS{asn}" for asn in selection.asns), *map(str, selection.prefixes)])
