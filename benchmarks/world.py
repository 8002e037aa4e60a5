"""An RPKI of the real one's shape, at any scale, issued once and then read from a cache."""

import json
import pickle
import random
import sys
from base64 import urlsafe_b64encode
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import time
from typing import NamedTuple
from uuid import UUID

from benchmarks.keypool import generate_primes, keys_from
from rpvalidator.lab.authority import Authority, Practice, trust_anchor
from rpvalidator.lab.keys import Key
from rpvalidator.lab.repository import Repository
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY

CACHE = Path(__file__).parent.parent / ".bench"
PORT = 18443  # it is written into every certificate
CLOSED_PORT = 9

_CHILDREN = {"one": 21_000, "two": 13_000, "three": 8_000, "four": 6_000, "five": 2_000}
_ROAS = 350_000
_PREFIXES_IN_A_ROA = (1, 1, 1, 1, 2, 3, 6)  # 15/7 on average, so 750,000 VRPs
_PRIMES = 1_500
_LIFE = 365 * DAY


class Holder(NamedTuple):
    """The plan for one CA below a registry."""

    number: int
    roas: int
    first_key: int
    ipv4: Prefix
    ipv6: Prefix

    @property
    def asn(self) -> int:
        return 100_000 + self.number

    def prefix(self, index: int) -> str:
        """Every fourth is IPv6. None repeats."""
        if index % 4 == 3:
            return str(Prefix(128, self.ipv6.address + (index << 80), 48))
        return str(Prefix(32, self.ipv4.address + (index << 8), 24))


@dataclass
class World:
    anchors: list[Authority]
    registries: list[Authority]
    holders: list[tuple[Holder, Authority]]
    repositories: list[Repository]
    practice: Practice
    next_key: int
    steps: int = 0

    @property
    def object_bytes(self) -> int:
        return sum(len(data) for each in self.repositories for data in each.files.values())

    def write(self, served: Path, tals: Path) -> None:
        tals.mkdir(parents=True, exist_ok=True)
        for repository in self.repositories:
            repository.write_rrdp(served / str(repository.rrdp).split("/")[3])
        for anchor in self.anchors:
            certificate = anchor.repository.files[anchor.certificate_uri]
            (served / f"{anchor.name}.cer").write_bytes(certificate)
            tal = anchor.tal(f"https://localhost:{PORT}/{anchor.name}.cer")
            (tals / f"{anchor.name}.tal").write_text(tal)

    def churn(self) -> None:
        """Reissue each registry's manifest and CRL, and add a ROA at 1% of the CAs."""
        self.steps += 1
        self.practice.now += 60
        self.practice.new_key = keys_from(_primes(), self.next_key).__next__
        chosen = random.Random(self.steps).sample(self.holders, max(1, len(self.holders) // 100))
        for holder, authority in chosen:
            authority.roa(4_000_000 + self.steps, holder.prefix(0))
            authority.publish()
        for registry in self.registries:
            registry.publish()
        self.next_key += 2 * len(chosen) + len(self.registries)


def load_world(scale: float, delegated: int = 0, refusing: int = 0) -> World:
    """`delegated` more repositories share half the CAs; `refusing` of them have a closed port."""
    path = CACHE / f"world-{scale:g}-{delegated}-{refusing}.pickle"
    if not path.exists() or time() - path.stat().st_mtime > _LIFE / 2:
        print(f"Issuing a repository at scale {scale:g}; this is done once", file=sys.stderr)
        world = _issue(scale, delegated, refusing)
        with path.with_suffix(".part").open("wb") as file:
            pickle.dump(world, file)
        path.with_suffix(".part").replace(path)
    with path.open("rb") as file:
        loaded: World = pickle.load(file)
    return loaded


def _primes() -> list[int]:
    path = CACHE / "primes.json"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        with ProcessPoolExecutor() as pool:
            primes = [
                each for some in pool.map(generate_primes, [50] * (_PRIMES // 50)) for each in some
            ]
        path.write_text(json.dumps(primes))
    return list(json.loads(path.read_text()))


def _issue(scale: float, delegated: int, refusing: int) -> World:
    primes = _primes()
    practice = Practice(int(time()) - DAY, keys_from(primes).__next__, _LIFE, _LIFE)
    repositories = [_repository(name, PORT) for name in _CHILDREN]
    others = [
        _repository(f"host{n}", CLOSED_PORT if n < refusing else PORT) for n in range(delegated)
    ]
    everything = "0.0.0.0/0", "::/0", "AS1-AS4294967295"
    anchors = [
        trust_anchor(name, practice, each, *everything)
        for name, each in zip(_CHILDREN, repositories, strict=True)
    ]
    registries = [anchor.ca("registry", *everything) for anchor in anchors]
    parents = [
        each
        for each, size in zip(registries, _CHILDREN.values(), strict=True)
        for _ in range(round(size * scale))
    ]
    plans = list(_plan(len(parents), round(_ROAS * scale)))
    homes = [
        others[n // 2 % delegated] if delegated and n % 2 else parent.repository
        for n, parent in enumerate(parents)
    ]

    holders = []
    work = partial(_issue_holder, replace(practice, new_key=Key), primes)
    places = [
        (home.module, home.rrdp, parent.directory)
        for home, parent in zip(homes, parents, strict=True)
    ]
    with ProcessPoolExecutor() as pool:
        issued = pool.map(work, plans, places, chunksize=50)
        for plan, parent, home, authority in zip(plans, parents, homes, issued, strict=True):
            home.files.update(authority.repository.files)
            authority.repository, authority.practice = home, practice
            file = authority.certificate_uri.rpartition("/")[2]
            parent.certify(authority, str(plan.ipv4), str(plan.ipv6), str(plan.asn), file=file)
            vars(authority.key).pop("private", None)  # OpenSSL holds 10 kB for each
            holders.append((plan, authority))
    for anchor in anchors:
        anchor.publish_changes()
    for repository in repositories + others:  # real snapshots are in no useful order
        files = list(repository.files.items())
        random.Random(0).shuffle(files)
        repository.files = dict(files)
    practice.new_key = Key
    next_key = plans[-1].first_key + plans[-1].roas + 2
    return World(anchors, registries, holders, repositories + others, practice, next_key)


def _repository(name: str, port: int) -> Repository:
    return Repository(
        f"rsync://localhost:{CLOSED_PORT}/{name}/", f"https://localhost:{port}/{name}/"
    )


def _plan(cas: int, roas: int) -> Iterator[Holder]:
    """Half the ROAs are under one CA in a hundred. Addresses say nothing of a CA's place."""
    large = max(1, cas // 100)
    slots = random.Random(0).sample(range(cas), cas)
    first_key, small_ones = 100, 0
    for number, slot in enumerate(slots):
        if slot < large:
            count, ipv4 = roas // 2 // large, Prefix(32, (128 << 24) + (slot << 19), 13)
        else:
            share = roas / 2 / (cas - large)
            count = int((small_ones + 1) * share) - int(small_ones * share)
            small_ones, ipv4 = small_ones + 1, Prefix(32, (16 << 24) + (slot << 14), 18)
        yield Holder(
            number, count, first_key, ipv4, Prefix(128, (0x2A00 << 112) + (slot << 96), 32)
        )
        first_key += count + 2


def _issue_holder(
    practice: Practice, primes: list[int], plan: Holder, place: tuple[str, str | None, str]
) -> Authority:
    module, rrdp, parent_directory = place
    chance = random.Random(plan.number)
    practice = replace(practice, new_key=keys_from(primes, plan.first_key).__next__)
    name, directory = _file_name(chance), f"{module}DEFAULT/{UUID(int=chance.getrandbits(128))}/1/"
    authority = Authority(
        name,
        practice,
        Repository(module, rrdp),
        practice.new_key(),
        directory,
        f"{parent_directory}{name}.cer",
    )
    used = 0
    for _ in range(plan.roas):
        size = chance.choice(_PREFIXES_IN_A_ROA)
        prefixes = map(plan.prefix, range(used, used + size))
        authority.roa(plan.asn, *prefixes, file=f"{_file_name(chance)}.roa")
        used += size
    authority.publish()
    practice.new_key = Key
    return authority


def _file_name(chance: random.Random) -> str:
    return urlsafe_b64encode(chance.randbytes(20)).decode().rstrip("=")
