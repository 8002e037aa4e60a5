"""A world served on loopback, with both validators pointed at it."""

import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import RPVALIDATOR, Cost, measure
from benchmarks.world import PORT, World
from rpvalidator.lab.serving import Server

_PEER_LIMIT = 3600


@dataclass
class Stage:
    world: World
    root: Path
    server: Server

    @property
    def data_dir(self) -> Path:
        return self.root / "ours"

    def publish(self) -> None:
        self.world.write(self.server.root, self.root / "tals")
        os.sync()  # so that the run which follows does not pay for these writes

    def sync_command(self, *, export: bool) -> list[str | Path]:
        command: list[str | Path] = [*RPVALIDATOR, "sync", "--data-dir", self.data_dir]
        command += ["--tal", self.root / "tals", "--ca-bundle", self.root / "ca.pem"]
        command += ["--allow-dubious-hosts", "--no-rsync"]
        return [*command, "--export", f"json:{self.root / 'ours.json'}"] if export else command

    def run_ours(self, *, export: bool = True) -> Cost:
        return measure(self.sync_command(export=export))

    def run_peer(self) -> Cost:
        command: list[str | Path] = [
            peer_program(),
            "-j",
            "-s",
            str(_PEER_LIMIT),
            "-d",
            self.root / "cache",
        ]
        for tal in sorted((self.root / "tals").iterdir()):
            command += ["-t", tal]
        for name in ("cache", "output"):
            (self.root / name).mkdir(exist_ok=True)
            (self.root / name).chmod(0o777)  # started as root, it becomes a user of its own
        trust = {"SSL_CERT_FILE": str(self.root / "ca.pem")}
        return measure([*command, self.root / "output"], trust, _PEER_LIMIT + 60)

    def compare(self) -> int:
        """The number of VRPs, if both validators found the same with the same expiries."""
        ours, theirs = _vrps(self.root / "ours.json"), _vrps(self.root / "output/json")
        if ours != theirs or not ours:
            raise SystemExit(
                f"The VRPs differ: {len(ours - theirs)} are ours alone, {len(theirs - ours)} "
                f"rpki-client's alone, such as {sorted(ours ^ theirs)[:3]}"
            )
        return len(ours)


@contextmanager
def staged(world: World) -> Iterator[Stage]:
    with (
        TemporaryDirectory(prefix="rpvalidator-bench-") as name,
        Server(Path(name) / "served", PORT) as server,
    ):
        root = Path(name)
        root.chmod(0o755)
        server.issuer.cert_pem.write_to_path(str(root / "ca.pem"))
        stage = Stage(world, root, server)
        stage.publish()
        yield stage


def peer_program() -> str:
    program = shutil.which("rpki-client", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        raise SystemExit("rpki-client is not installed; install it, or pass --no-peer")
    return program


def peer_version() -> str:
    return subprocess.run([peer_program(), "-V"], capture_output=True, text=True).stderr.strip()


def _vrps(path: Path) -> set[tuple[int, str, int, int]]:
    roas = json.loads(path.read_bytes())["roas"]
    return {(each["asn"], each["prefix"], each["maxLength"], each["expires"]) for each in roas}
