"""Wrote the files beside it. It runs only in a checkout of d8fdcf3: `python write.py DIRECTORY`."""

import gzip
import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

from tests.support.lab import Lab
from tests.support.servers import https_server, proxy

HOST, CLOCK = "rpki.released.test", 1_790_000_000

out = Path(sys.argv[1])
with TemporaryDirectory() as name, https_server(Path(name) / "served", names=(HOST,)) as server:
    lab = Lab(
        Path(name), SimpleNamespace(url=f"https://{HOST}/", root=server.root, bundle=server.bundle)
    )
    lab.clock, lab.practice.now = CLOCK, CLOCK - 3600
    lab.anchor.self_sign("10.0.0.0/8", "AS1-AS9")
    steady, broken, moving = (lab.ca(each) for each in ("steady", "broken", "moving"))
    for number in range(16):  # enough for its proofs to be stored
        steady.roa(1, f"10.1.{number}.0/24")
    steady.aspa(1, 2, 3)
    steady.router(1)
    broken.roa(2, "10.2.0.0/16", file="held.roa")
    moving.roa(3, "10.3.0.0/16", file="lost.roa")
    with proxy({HOST: server.server_address[1]}) as through:
        os.environ |= {"https_proxy": through.url, "no_proxy": ""}
        lab.validate()
        lab.wait(600)
        moving.withdraw("lost.roa")
        broken.roa(9, "10.2.0.0/16", file="held.roa")
        broken.publish(revoke_own_manifest=True)
        assert lab.validate().asns == {1, 2}
    (out / "rpki.sqlite.gz").write_bytes(gzip.compress((lab.data_dir / "rpki.sqlite").read_bytes()))

    lab.wait(600)
    moving.roa(4, "10.4.0.0/16")
    lab.publish()
    shutil.copy(lab.tals / "test.tal", out)
    delta = lab.repository.path_of(lab.repository.serial, "delta")
    for path in ("test.cer", "main/notification.xml", f"main/{delta}"):
        (out / "served" / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(server.root / path, out / "served" / path)
