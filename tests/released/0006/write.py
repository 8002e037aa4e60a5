"""Wrote the files beside it. It runs only in a checkout of 281b68c: `python write.py DIRECTORY`."""

import gzip
import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

from rpvalidator.lab.authority import trust_anchor
from rpvalidator.model.times import DAY, HOUR
from tests.support.lab import EVERYTHING, Lab
from tests.support.servers import https_server, proxy
from tests.support.slurm import slurm_file

HOST, CLOCK = "rpki.released.test", 1_790_000_000
WATCHED = "10.1.0.0/24 AS1\n10.2.0.0/16 AS2\n10.3.0.0/16 AS3\n"


def announce_successor(lab, old, name, *children):
    new = trust_anchor(name, lab.practice, lab.new_repository(name), *EVERYTHING)
    lab.anchors.append(new)
    for child in children:
        new.certify(child, "10.0.0.0/8", "AS1-AS9")
    new.tak(predecessor=old.ta_key())
    old.tak(successor=new.ta_key(f"https://{HOST}/{name}.cer"))
    return new


def sync_after(lab, seconds):
    lab.wait(seconds)
    for anchor in lab.anchors:
        anchor.changed = True  # a new manifest confirms the clock
    return lab.validate(
        slurm=(lab.root / "local.json",),
        watch=(lab.root / "routes.txt",),
        switch_keys=True,
        max_drop=50.0,
        history=400 * DAY,
    )


out = Path(sys.argv[1])
with TemporaryDirectory() as name, https_server(Path(name) / "served", names=(HOST,)) as server:
    lab = Lab(
        Path(name), SimpleNamespace(url=f"https://{HOST}/", root=server.root, bundle=server.bundle)
    )
    lab.clock, lab.practice.now = CLOCK - 45 * DAY, CLOCK - 45 * DAY - HOUR
    lab.practice.manifest_life = 90 * DAY
    lab.anchor.self_sign(*EVERYTHING)
    slurm_file(lab.root / "local.json", ["10.1.15.0/24"], ["192.0.2.0/24"], asn=7)
    (lab.root / "routes.txt").write_text(WATCHED)

    children = [lab.ca(each, "10.0.0.0/8", "AS1-AS9") for each in ("steady", "broken", "moving")]
    steady, broken, moving = children
    for number in range(16):  # enough for its proofs to be stored
        steady.roa(1, f"10.1.{number}.0/24")
    steady.aspa(1, 2, 3)
    steady.router(1)
    broken.roa(2, "10.2.0.0/16", file="held.roa")
    moving.roa(3, "10.3.0.0/16", file="lost.roa")
    rolled = lab.new_anchor("rolled")
    rolled.roa(5, "11.0.0.0/8")
    successor = announce_successor(lab, rolled, "rolled-next")
    for asn in (5, 6):
        successor.roa(asn, "11.0.0.0/8")

    with proxy({HOST: server.server_address[1]}) as through:
        os.environ |= {"https_proxy": through.url, "no_proxy": ""}
        assert sync_after(lab, 0).asns == {1, 2, 3, 5, 7}
        moving.withdraw("lost.roa")
        assert sync_after(lab, 5 * DAY).asns == {1, 2, 5, 7}
        announce_successor(lab, lab.anchor, "test-next", *children)
        assert sync_after(lab, 30 * DAY).asns == {1, 2, 5, 6, 7}  # `rolled` has switched
        lab.wait(10 * DAY - 600)
        moving.roa(8, "10.1.0.0/25")
        broken.roa(9, "10.2.0.0/16", file="held.roa")
        broken.publish(revoke_own_manifest=True)
        assert sync_after(lab, 0).asns == {1, 2, 5, 6, 7, 8}
    assert not (lab.data_dir / "rpki.sqlite-wal").stat().st_size
    database = (lab.data_dir / "rpki.sqlite").read_bytes()
    (out / "rpki.sqlite.gz").write_bytes(gzip.compress(database, mtime=0))

    lab.wait(600)
    moving.roa(4, "10.4.0.0/16")
    lab.publish()
    shutil.copytree(lab.tals, out / "tals")
    for each in ("local.json", "routes.txt"):
        shutil.copy(lab.root / each, out)
    delta = server.root / "main" / lab.repository.path_of(lab.repository.serial, "delta")
    for path in (*server.root.glob("*.cer"), *server.root.glob("*/notification.xml"), delta):
        copy = out / "served" / path.relative_to(server.root)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
