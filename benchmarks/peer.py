"""rpki-client, as the program to compare with."""

import argparse
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import Cost, measure
from benchmarks.stage import Stage, check_same, exported_vrps

FOR_TUNING = " [peer's figure given, not measured: for tuning only]"

_LIMIT = 3600
_THREADS = 2


@dataclass(frozen=True, slots=True)
class Peer:
    program: str
    version: str
    has_threads: bool

    def __str__(self) -> str:
        return f"{self.version}, {f'{_THREADS} threads' if self.has_threads else 'one thread'}"

    def run(self, stage: Stage) -> Cost:
        home = stage.root / "peer"
        for name in ("cache", "output"):
            (home / name).mkdir(parents=True, exist_ok=True)
            (home / name).chmod(0o777)  # started as root, it becomes a user of its own
        command: list[str | Path] = [self.program, "-j", "-s", str(_LIMIT), "-d", home / "cache"]
        command += ["-e", "false"]  # it has no option that turns rsync off
        if self.has_threads:
            command += ["-p", str(_THREADS)]
        for tal in sorted(stage.tals.iterdir()):
            command += ["-t", tal]
        os.sync()  # so that this run does not pay for earlier writes
        trust = {"SSL_CERT_FILE": str(stage.ca_bundle)}
        cost = measure([*command, home / "output"], trust, _LIMIT + 60)
        stage.check_requests()
        return cost

    def empty_cache(self, stage: Stage) -> None:
        shutil.rmtree(stage.root / "peer", ignore_errors=True)

    def compare(self, stage: Stage) -> int:
        """The number of VRPs, if both validators last found the same with the same expiries."""
        ours, theirs = (
            {f"{vrp} until {expires}" for vrp, expires in exported_vrps(path).items()}
            for path in (stage.export, stage.root / "peer/output/json")
        )
        check_same("our export", ours, "rpki-client's", theirs)
        return len(ours)


def add_peer_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--peer", metavar="PATH", help="an rpki-client other than the system's")
    parser.add_argument("--no-peer", action="store_true", help="skip it, and print no ratios")
    parser.add_argument(
        "--peer-cost",
        nargs=2,
        type=float,
        metavar=("SECONDS", "CPU_SECONDS"),
        help="skip it, and take these from an earlier run; for tuning only",
    )


def chosen_peer(options: argparse.Namespace) -> Peer | None:
    if options.no_peer or options.peer_cost:
        return None
    program = shutil.which(options.peer or "rpki-client", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        raise SystemExit(f"There is no {options.peer or 'rpki-client'}; pass --peer or --no-peer")
    version, usage = (
        subprocess.run([program, flag], capture_output=True, text=True, timeout=10).stderr
        for flag in ("-V", "-?")
    )
    return Peer(program, version.strip(), "-p threads" in usage)


def given_cost(options: argparse.Namespace) -> Cost | None:
    return Cost(*options.peer_cost, megabytes=0) if options.peer_cost else None
