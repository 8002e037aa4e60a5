"""Who holds what and publishes where, in an RPKI of the real one's proportions.

Everything here follows from the scale. Scale 1 has 56,000 CAs, 400,000 ROAs and 4,000 ASPAs.
Every scale has 120 repositories. The tail is the real one's: one CA has 9,400 ROAs and a
certificate of 11,600 ranges, one CRL has 21,000 entries, and 100 CAs are dead.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from zlib import crc32

from rpvalidator.model.resources import Prefix

PORT = 18443  # it is written into every certificate
_RSYNC_PORT = 18873  # nothing listens here

_REGISTRIES = (  # name, parent, hosted CAs
    ("one", None, 23_000),
    ("two", None, 11_500),
    ("three", None, 9_000),
    ("four", None, 4_500),
    ("five", None, 700),
    ("large-nation", "four", 6_000),
    ("small-nation", "two", 500),
)
_DELEGATED_REPOSITORIES = 113
_CAS_IN_LARGEST_DELEGATED = 150  # the nth has an nth of this, so 800 in all
_ROAS = 400_000
_PREFIXES_IN_A_ROA = (1, 1, 1, 1, 2, 3, 9)  # 18/7 on average, so 1,030,000 VRPs
_CAS_FOR_EACH_ASPA = 14
_KEYS_OF_REGISTRIES = 100
_ROAS_OF_THE_LARGEST = 9_400
_RANGES_OF_THE_LARGEST = 11_600
_DEAD_CAS = 100
_LONGEST_CRL = 21_000


def vrp(asn: int, prefix: str, max_length: int | None = None) -> str:
    """As text, because the garbage collector would stall the servers over a million tuples."""
    return f"AS{asn} {prefix}-{max_length or prefix.partition('/')[2]}"


class Site(NamedTuple):
    """A repository. Each has its own address, because clients pool and ration by host."""

    name: str
    address: str

    @property
    def module(self) -> str:
        return f"rsync://{self.address}:{_RSYNC_PORT}/repository/"

    @property
    def url(self) -> str:
        return f"https://{self.address}:{PORT}/"


class Registry(NamedTuple):
    name: str
    parent: str | None  # a regional registry has a trust anchor instead
    site: Site


class Holder(NamedTuple):
    """A CA below a registry."""

    number: int
    registry: str
    site: Site
    roas: int
    first_key: int
    ipv4: Prefix
    ipv6: Prefix
    more_ranges: int = 0
    is_dead: bool = False  # its manifest and CRL have lapsed

    @property
    def name(self) -> str:
        return f"holder-{self.number}"

    @property
    def asn(self) -> int:
        return 100_000 + self.number

    @property
    def resources(self) -> tuple[str, ...]:
        apart = (Prefix(32, (202 << 24) + (each << 9), 24) for each in range(self.more_ranges))
        return str(self.ipv4), str(self.ipv6), str(self.asn), *map(str, apart)

    @property
    def providers(self) -> range:
        """Those in its ASPA. Most holders have none."""
        has_none = self.is_dead or self.number % _CAS_FOR_EACH_ASPA
        return range(0) if has_none else range(1000, 1001 + self.number % 5)

    @property
    def next_key(self) -> int:
        return self.first_key + self.roas + 3  # its own, its manifest's and its ASPA's

    def prefix(self, index: int) -> str:
        """Every fourth is IPv6. None repeats."""
        if index % 4 == 3:
            return str(Prefix(128, self.ipv6.address + (index << 80), 48))
        return str(Prefix(32, self.ipv4.address + (index << 8), 24))

    def prefixes_by_roa(self) -> Iterator[list[str]]:
        used = 0
        for size in random.Random(self.number).choices(_PREFIXES_IN_A_ROA, k=self.roas):
            yield [self.prefix(index) for index in range(used, used + size)]
            used += size


@dataclass(frozen=True, slots=True)
class Shape:
    registries: list[Registry]
    delegated: list[Site]  # largest first
    holders: list[Holder]
    revoked: int  # certificates on the first registry's CRL

    @property
    def sites(self) -> list[Site]:
        return [registry.site for registry in self.registries] + self.delegated

    @property
    def unreliable(self) -> list[Site]:
        """A sixth of the repositories. They publish no churn, so a held copy stays right."""
        return self.delegated[4::5][: len(self.sites) // 6]

    def vrps(self) -> Iterator[str]:
        for holder in self.holders:
            for prefixes in holder.prefixes_by_roa():
                yield from (vrp(holder.asn, prefix) for prefix in prefixes)


def shape_at(scale: float) -> Shape:
    # Scales differ in their addresses, so that two can be served at once.
    network = "127.{}.{}".format(*divmod(256 + crc32(f"{scale:g}".encode()) % 60_000, 256))
    addresses = (f"{network}.{host}" for host in range(1, 255))
    registries, delegated, places = [], [], []
    for name, parent, hosted in _REGISTRIES:
        registries.append(Registry(name, parent, Site(name, next(addresses))))
        places += [(name, registries[-1].site)] * max(1, round(hosted * scale))
    for rank in range(1, _DELEGATED_REPOSITORIES + 1):
        delegated.append(Site(f"delegated-{rank}", next(addresses)))
        size = max(1, round(_CAS_IN_LARGEST_DELEGATED * scale / rank))
        places += [(registries[rank % len(registries)].name, delegated[-1])] * size
    return Shape(registries, delegated, list(_holders(places, scale)), round(_LONGEST_CRL * scale))


def _holders(places: list[tuple[str, Site]], scale: float) -> Iterator[Holder]:
    """Half the ROAs are under one CA in a hundred. Addresses say nothing of a CA's place."""
    cas, largest = len(places), round(_ROAS_OF_THE_LARGEST * scale)
    roas = round(_ROAS * scale) - largest
    large = max(1, cas // 100)
    slots = random.Random(0).sample(range(cas), cas)
    first_key, small_ones = _KEYS_OF_REGISTRIES, 0
    for number, (slot, (registry, site)) in enumerate(zip(slots, places, strict=True)):
        if slot < large:
            count, ipv4 = roas // 2 // large, Prefix(32, (128 << 24) + (slot << 19), 13)
        else:
            share = roas / 2 / (cas - large)
            count = int((small_ones + 1) * share) - int(small_ones * share)
            small_ones, ipv4 = small_ones + 1, Prefix(32, (16 << 24) + (slot << 14), 18)
        ipv6 = Prefix(128, (0x2A00 << 112) + (slot << 96), 32)
        holder = Holder(number, registry, site, count, first_key, ipv4, ipv6)
        if slot == 0:
            ranges, own = round(_RANGES_OF_THE_LARGEST * scale), Prefix(32, 200 << 24, 8)
            holder = holder._replace(roas=max(count, largest), ipv4=own, more_ranges=ranges)
        elif slot >= cas - _DEAD_CAS * scale:
            holder = holder._replace(roas=0, is_dead=True)
        first_key = holder.next_key
        yield holder
