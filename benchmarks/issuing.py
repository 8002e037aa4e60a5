"""Signing every object of a shape, and writing the directory that `world` reads."""

import json
import pickle
import random
import sqlite3
from base64 import urlsafe_b64encode
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import time
from uuid import UUID

from benchmarks.keypool import keys_from
from benchmarks.rrdp_files import write_snapshot
from benchmarks.shape import Holder, Shape, Site
from rpvalidator.lab.authority import Authority, Practice, trust_anchor
from rpvalidator.lab.keys import Key
from rpvalidator.lab.repository import Repository
from rpvalidator.model.times import DAY
from rpvalidator.sync.processes import usable_cores

LIFE = 365 * DAY

_EVERYTHING = "0.0.0.0/0", "::/0", "AS1-AS4294967295"


def issue(shape: Shape, primes: list[int], directory: Path) -> None:
    # Dated a day back, so that churn can be signed ahead of time and still not be premature.
    practice = Practice(int(time()) - DAY, keys_from(primes).__next__, LIFE, LIFE)
    issuers = _issue_registries(shape, practice, directory)
    files: dict[Site, dict[str, bytes]] = {site: {} for site in shape.sites}
    site_at = {site.module: site for site in shape.sites}

    with closing(sqlite3.connect(directory / "authorities.sqlite")) as database:
        database.execute("CREATE TABLE authority (name TEXT PRIMARY KEY, pickled BLOB)")

        def keep(name: str, authority: Authority) -> None:
            files[site_at[authority.repository.module]].update(authority.repository.files)
            database.execute("INSERT INTO authority VALUES (?, ?)", (name, pickle.dumps(authority)))

        work = partial(_issue_holder, replace(practice, new_key=Key), primes)
        above = [issuers[holder.registry].directory for holder in shape.holders]
        with ProcessPoolExecutor(usable_cores()) as pool:
            issued = pool.map(work, shape.holders, above, chunksize=50)
            for holder, authority in zip(shape.holders, issued, strict=True):
                certify(issuers[holder.registry], holder, authority)
                keep(holder.name, authority)
        serials = range(1 << 60, (1 << 60) + shape.revoked)
        issuers[shape.registries[0].name].revoked |= dict.fromkeys(serials, practice.now)
        for issuer in issuers.values():
            issuer.publish()
        practice.new_key = Key  # a generator cannot be pickled
        for name, issuer in issuers.items():
            issuer.children.clear()  # each CA is stored, and later loaded, alone
            keep(name, issuer)
        database.commit()

    sites = {site.name: _write_site(directory, site, held) for site, held in files.items()}
    (directory / "index.json").write_text(json.dumps({"signed_at": practice.now, "sites": sites}))


def certify(registry: Authority, holder: Holder, authority: Authority) -> None:
    registry.certify(authority, *holder.resources, file=f"{authority.name}.cer")


def file_name(chance: random.Random) -> str:
    return urlsafe_b64encode(chance.randbytes(20)).decode().rstrip("=")


def _issue_registries(shape: Shape, practice: Practice, directory: Path) -> dict[str, Authority]:
    issuers: dict[str, Authority] = {}
    (directory / "tals").mkdir()
    for name, parent, site in shape.registries:
        if parent is None:
            parent = f"{name}-anchor"
            anchor = issuers[parent] = trust_anchor(name, practice, _view(site), *_EVERYTHING)
            (directory / f"{name}.cer").write_bytes(anchor.repository.files[anchor.certificate_uri])
            (directory / "tals" / f"{name}.tal").write_text(anchor.tal(f"{site.url}{name}.cer"))
        issuers[name] = issuers[parent].ca(f"{name}-registry", *_EVERYTHING, repository=_view(site))
    return issuers


def _issue_holder(practice: Practice, primes: list[int], holder: Holder, above: str) -> Authority:
    chance = random.Random(holder.name)
    practice = replace(practice, new_key=keys_from(primes, holder.first_key).__next__)
    name = file_name(chance)
    directory = f"{holder.site.module}DEFAULT/{UUID(int=chance.getrandbits(128))}/1/"
    authority = Authority(
        name, practice, _view(holder.site), practice.new_key(), directory, f"{above}{name}.cer"
    )
    for prefixes in holder.prefixes_by_roa():
        ends = practice.now + chance.randrange(
            LIFE * 2 // 3, LIFE
        )  # after the world is issued anew
        authority.roa(holder.asn, *prefixes, file=f"{file_name(chance)}.roa", not_after=ends)
    if holder.providers:
        authority.aspa(holder.asn, *holder.providers, file=f"{file_name(chance)}.asa")
    authority.publish(next_update=practice.now + 1 if holder.is_dead else None)
    practice.new_key = Key
    return authority


def _view(site: Site) -> Repository:
    """The part of a repository that holds one CA's files."""
    return Repository(site.module, site.url)


def _write_site(directory: Path, site: Site, files: dict[str, bytes]) -> dict[str, str | int]:
    shuffled = list(files.items())
    random.Random(0).shuffle(shuffled)  # real snapshots are in no useful order
    return {
        "sha256": write_snapshot(directory / f"{site.name}.xml", site, shuffled),
        "objects": len(files),
        "object_bytes": sum(map(len, files.values())),
    }
