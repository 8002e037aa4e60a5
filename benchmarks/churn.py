"""Changes to a world, signed ahead of time and cached as RRDP deltas."""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import count
from math import ceil
from pathlib import Path
from typing import NamedTuple

from benchmarks.issuing import LIFE, certify, file_name
from benchmarks.keypool import keys_from
from benchmarks.rrdp_files import FIRST_SERIAL, write_delta
from benchmarks.shape import Holder, Registry, Site, vrp
from benchmarks.world import World, make_once, primes
from rpvalidator.lab.authority import Authority, Practice
from rpvalidator.model.times import HOUR, MINUTE

OBJECTS_AN_HOUR = 7_400  # at scale 1

_BETWEEN_REGISTRY_MANIFESTS = 10 * MINUTE
_BETWEEN_SERIALS = MINUTE  # RFC 8182 3.3.2 lets a server gather changes for this long
_FIRST_NEW_ASN = 4_000_000


class Delta(NamedTuple):
    at: float  # seconds into a steady churn, or the number of a step
    site: str
    serial: int
    path: Path
    sha256: str
    objects: int  # new or replaced
    growth: int  # in the objects' size
    gained: list[str]  # VRPs, one for each new ROA
    lost: list[str]


class Editor:
    """Changes CAs, and writes what has changed in each repository as its next delta."""

    def __init__(self, world: World, directory: Path) -> None:
        self.world, self.chance = world, random.Random(0)
        self.deltas: list[Delta] = []
        unreliable = set(world.shape.unreliable)
        self.holders = [each for each in world.shape.holders if each.site not in unreliable]
        keys = keys_from(primes(), world.shape.holders[-1].next_key)
        self._practice = Practice(world.signed_at + 1, keys.__next__, LIFE, LIFE)
        self._directory = directory
        self._authorities: dict[str, Authority] = {}
        self._changed: dict[Site, dict[str, Authority]] = defaultdict(dict)
        self._gained: dict[Site, list[str]] = defaultdict(list)
        self._lost: dict[Site, list[str]] = defaultdict(list)
        self._serials: Counter[Site] = Counter()
        self._asns = count(_FIRST_NEW_ASN)

    def reissue_manifest(self, ca: Holder | Registry) -> None:
        self._change(ca.name, ca.site)

    def add_roa(self, holder: Holder) -> None:
        asn, prefix = next(self._asns), holder.prefix(0)
        self._change(holder.name, holder.site).roa(
            asn, prefix, file=f"{file_name(self.chance)}.roa"
        )
        self._gained[holder.site].append(vrp(asn, prefix))

    def withdraw_first_roa(self, holder: Holder) -> None:
        authority = self._change(holder.name, holder.site)
        file = next(iter(self.world.authority(holder.name).products))
        if file in authority.products:
            authority.withdraw(file)
            self._lost[holder.site] += (
                vrp(holder.asn, prefix) for prefix in next(holder.prefixes_by_roa())
            )

    def renew_a_certificate(self, registry: Registry) -> None:
        holder = self.chance.choice([each for each in self.holders if each.site == registry.site])
        child = self.world.authority(holder.name)
        certify(self._change(registry.name, registry.site), holder, child)

    def revoke(self, registry: Registry) -> None:
        """For a regional registry. The VRPs that this loses are not listed."""
        anchor = self._change(f"{registry.name}-anchor", registry.site)
        anchor.revoke(f"{registry.name}-registry.cer")

    def publish(self, at: float) -> None:
        for site, authorities in self._changed.items():
            old: dict[str, bytes] = {}
            new: dict[str, bytes] = {}
            for authority in authorities.values():
                old |= authority.repository.files
                authority.publish()
                new |= authority.repository.files
            self._serials[site] += 1
            serial = FIRST_SERIAL + self._serials[site]
            path = Path(f"{site.name}-{serial}.xml")
            digest = write_delta(self._directory / path, site, serial, old, new)
            objects = sum(old.get(uri) != data for uri, data in new.items())
            growth = sum(map(len, new.values())) - sum(map(len, old.values()))
            vrps = self._gained.pop(site, []), self._lost.pop(site, [])
            self.deltas.append(Delta(at, site.name, serial, path, digest, objects, growth, *vrps))
        self._changed.clear()
        self._practice.now += 1  # a manifest must be later than the one it replaces

    def _change(self, name: str, site: Site) -> Authority:
        if name not in self._authorities:
            self._authorities[name] = self.world.authority(name)
            self._authorities[name].practice = self._practice
        return self._changed[site].setdefault(name, self._authorities[name])


def steps(world: World, number: int) -> list[list[Delta]]:
    """Each step reissues every registry's manifest and CRL, and adds a ROA at 1% of the CAs."""

    def edit(editor: Editor) -> None:
        for step in range(number):
            for holder in editor.chance.sample(editor.holders, ceil(len(editor.holders) / 100)):
                editor.add_roa(holder)
            for registry in world.shape.registries:
                editor.reissue_manifest(registry)
            editor.publish(step)

    deltas = _cached(world, f"steps-{number}", edit)
    return [[each for each in deltas if each.at == step] for step in range(number)]


def steady(world: World, seconds: int, objects_an_hour: int) -> list[Delta]:
    """In order of time. Most of the objects are manifests and CRLs."""
    edit = partial(_edit_steadily, seconds=seconds, objects=objects_an_hour * seconds / HOUR)
    return _cached(world, f"steady-{seconds}-{objects_an_hour}", edit)


def revocation(world: World) -> list[Delta]:
    """The largest registry's certificate is revoked."""

    def edit(editor: Editor) -> None:
        editor.revoke(world.shape.registries[0])
        editor.publish(0)

    return _cached(world, "revocation", edit)


def _edit_steadily(editor: Editor, seconds: int, objects: float) -> None:
    chance, shape = editor.chance, editor.world.shape
    phases = {site: chance.uniform(0, min(seconds, _BETWEEN_SERIALS)) for site in shape.sites}
    due: dict[float, list[Callable[[], None]]] = defaultdict(list)

    def schedule(site: Site, at: float, change: Callable[[], None]) -> None:
        due[phases[site] + at // _BETWEEN_SERIALS * _BETWEEN_SERIALS].append(change)

    for place, registry in enumerate(shape.registries):
        first = place * _BETWEEN_REGISTRY_MANIFESTS // len(shape.registries)
        for at in range(first, seconds, _BETWEEN_REGISTRY_MANIFESTS):
            schedule(registry.site, at, partial(editor.renew_a_certificate, registry))
            objects -= 3
    # Of twenty changes, three add a ROA and one withdraws one. Each has a manifest and a CRL.
    changes = [editor.add_roa] * 3 + [editor.withdraw_first_roa] + [editor.reissue_manifest] * 16
    for number in range(max(1, round(objects / (2 + 3 / 20)))):
        holder, change = chance.choice(editor.holders), changes[number % len(changes)]
        schedule(holder.site, chance.uniform(0, seconds), partial(change, holder))

    for at in sorted(due):
        for scheduled in due[at]:
            scheduled()
        editor.publish(min(at, seconds))


def _cached(world: World, name: str, edit: Callable[[Editor], None]) -> list[Delta]:
    def fill(draft: Path) -> None:
        editor = Editor(world, draft)
        edit(editor)
        (draft / "index.json").write_text(json.dumps(editor.deltas, default=str))

    directory = world.directory / name
    make_once(directory, fill)
    deltas = (Delta(*each) for each in json.loads((directory / "index.json").read_text()))
    return [each._replace(path=directory / each.path) for each in deltas]
