"""Validating a real cache, beside rpki-client. Neither side fetches. `make bench ARGS=--cache`."""

import os
import shutil
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import RPVALIDATOR, Cost, machine, measure, median_cost, report
from benchmarks.peer import Peer
from benchmarks.stage import check_same, exported_vrps
from rpvalidator.model.bundled import bundled
from rpvalidator.model.times import format_time


def compare_on_cache(cache: Path, at: int, peer: Peer | None, runs: int) -> None:
    """The bundled TALs are used whose certificates the cache has in `ta/`."""
    tals = [
        each for each in sorted(bundled("tal").iterdir()) if (cache / "ta" / each.stem).exists()
    ]
    if not tals:
        raise SystemExit(f"{cache}/ta has no certificate of a bundled trust anchor")
    print(f"{', '.join(each.stem for each in tals)} on {machine()}; {peer or 'no peer is run'}")
    ours, theirs = [], []
    for _ in range(runs):
        with TemporaryDirectory() as name:
            scratch = Path(name)
            scratch.chmod(0o777)  # started as root, the peer becomes a user of its own
            copies = [Path(shutil.copy(each, scratch)) for each in tals]
            _read_through(cache)
            ours.append(_run_ours(cache, at, copies, scratch))
            print(f"Ours: {ours[-1]}", flush=True)
            if peer:
                _read_through(cache)
                theirs.append(_run_peer(peer, cache, at, copies, scratch))
                print(f"rpki-client: {theirs[-1]}; {_compare(scratch)}", flush=True)
    if peer:
        our_cost, their_cost = median_cost(ours), median_cost(theirs)
        print(f"Medians of {runs}: ours {our_cost}; rpki-client {their_cost}")
        report("A real cache, over the peer's time", our_cost.wall / their_cost.wall, 0.75)


def _read_through(cache: Path) -> None:
    """Otherwise the side that runs first would fill the page cache for the other."""
    for directory, _, names in os.walk(cache):
        for name in names:
            Path(directory, name).read_bytes()


def _run_ours(cache: Path, at: int, tals: list[Path], scratch: Path) -> Cost:
    options = [f"--mirror={cache}", f"--at={format_time(at)}", f"--data-dir={scratch}/data"]
    exports = [f"--export={name}:{scratch}/ours.{name}" for name in ("json", "ccr")]
    return measure([*RPVALIDATOR, "sync", *options, *exports, *(f"--tal={each}" for each in tals)])


def _run_peer(peer: Peer, cache: Path, at: int, tals: list[Path], scratch: Path) -> Cost:
    command = [peer.program, "-n", "-e", "false", "-j", "-P", str(at), "-d", str(cache)]
    command += ["-p", "2"] * peer.has_threads + [f"-t{each}" for each in tals]
    return measure([*command, scratch])


def _compare(scratch: Path) -> str:
    ours, theirs = (set(exported_vrps(scratch / name)) for name in ("ours.json", "json"))
    check_same("our export", ours, "rpki-client's", theirs)
    hashes = {sha256(each.read_bytes()).hexdigest() for each in scratch.glob("*.ccr")}
    return f"both find the same {len(ours):,} VRPs; the SHA-256 of the CCRs: {', '.join(hashes)}"
