"""The payloads that an object claims, valid or not, and the `Scope` that selects among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice
from typing import NamedTuple

from rpvalidator.model.resources import Prefix, Resources
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import AsSource, VrpSource
from rpvalidator.store.result.published import Published

_MOST_ROUTER_ASNS = 1000


class VrpClaim(NamedTuple):
    prefix: Prefix
    max_length: int
    asn: int

    @classmethod
    def of(cls, source: VrpSource) -> "VrpClaim":
        return cls(Prefix.unpack(source.packed), source.max_length, source.asn)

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


def claims_in(name: str, data: bytes) -> list[Claim]:
    if name.endswith(".roa") and (origins := lenient.origins_in(data)):
        asn, entries = origins
        return [VrpClaim(prefix, most, asn) for prefix, most in sorted(set(entries))]
    if name.endswith(".asa") and (providers := lenient.providers_in(data)):
        return [AspaClaim(*providers)]
    router = lenient.certificate_in(data) if name.endswith(".cer") else None
    if router and not router.is_ca and router.resources and router.key_id:
        ranges = router.resources.asns or ()
        asns = (asn for first, last in ranges for asn in range(first, last + 1))
        return [RouterKeyClaim(asn, router.key_id) for asn in islice(asns, _MOST_ROUTER_ASNS)]
    return []


class ServedPayloads:
    """Tells whether routers get a payload from any object. Each look-up is cached."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._has_vrp = cache(self._look_up_vrp)
        self._keys = cache(lambda asn: self._unexpired(provenance.key_sources(published, asn)))
        self._providers = cache(
            lambda asn: self._unexpired(provenance.provider_sources(published, asn))
        )
        self._left_out = cache(lambda asn: provenance.customers_left_out(published, asn))

    def __contains__(self, claim: Claim) -> bool:
        if isinstance(claim, VrpClaim):
            return self._has_vrp(claim)
        if isinstance(claim, RouterKeyClaim):
            return claim.ski in self._keys(claim.asn)
        listed = self._providers(claim.asn)
        return bool(listed) and listed.issuperset(claim.providers) and not self.leaves_out(claim)

    def leaves_out(self, claim: Claim) -> bool:
        """Whether this is an ASPA that is dropped because its customer has too many providers."""
        return isinstance(claim, AspaClaim) and bool(self._left_out(claim.asn))

    def _look_up_vrp(self, claim: VrpClaim) -> bool:
        return provenance.is_served(self._published, claim.asn, claim.prefix, claim.max_length)

    def _unexpired(self, sources: Iterator[AsSource]) -> set[bytes | int]:
        return {each.detail for each in sources if each.expires >= self._published.now}


@dataclass(frozen=True)
class Scope:
    """The payloads of any of these ASes, and the VRPs that cover any of these prefixes."""

    asns: tuple[int, ...] = ()
    prefixes: tuple[Prefix, ...] = ()
    more_specifics: bool = True

    def __bool__(self) -> bool:
        return bool(self.asns or self.prefixes)

    def __str__(self) -> str:
        return ", ".join([*(f"AS{asn}" for asn in self.asns), *map(str, self.prefixes)])

    def includes(self, claim: Claim) -> bool:
        """An empty scope includes everything."""
        if not self or claim.asn in self.asns:
            return True
        return isinstance(claim, VrpClaim) and any(
            claim.prefix.covers(each) or (self.more_specifics and each.covers(claim.prefix))
            for each in self.prefixes
        )

    def sources(self, published: Published) -> Iterator[VrpSource]:
        """The sources of the VRPs in scope. A source that matches twice is yielded twice."""
        for asn in self.asns:
            yield from provenance.sources_of_origin(published, asn)
        for prefix in self.prefixes:
            yield from provenance.sources_covering(published, prefix)
            if self.more_specifics:
                yield from provenance.sources_within(published, prefix)

    def part_of(self, resources: Resources) -> Resources:
        """The ranges that have anything in scope."""
        return resources.touching(self._resources)

    def touches(self, resources: Resources) -> bool:
        """Searches `resources` without reading them all, since many CAs may inherit them."""
        return any(self._resources.touching(resources))

    @cached_property
    def _resources(self) -> Resources:
        return Resources.parse(*map(str, (*self.asns, *self.prefixes)))
