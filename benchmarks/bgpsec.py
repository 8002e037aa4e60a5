"""BGPsec verification beside `openssl speed`, and on every core. `make bench-bgpsec`."""

import argparse
import gc
import json
import random
import subprocess
import time
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.keypool import generate_primes, keys_from
from benchmarks.measure import RPVALIDATOR, loopback_environment, machine, measure
from rpvalidator import bgpsec, open_result, run_sync
from rpvalidator.bgpsec.credentials import generate_private_key
from rpvalidator.lab.authority import Practice, trust_anchor
from rpvalidator.lab.repository import Repository
from rpvalidator.model.resources import IPV4_WIDTH, Prefix
from rpvalidator.model.times import HOUR
from rpvalidator.sync.processes import usable_cores

HOPS = 4  # about the mean length of a path in the global table
SPEAKERS = 200
LOCAL_AS = 64496
ROUNDS = 9
TARGET = 0.70

Signers = dict[int, bgpsec.Signer]


def publish_keys(root: Path, signers: Signers) -> None:
    """A run with a router key and a ROA for each AS."""
    practice = Practice(int(time.time()) - HOUR, keys_from(generate_primes(30)).__next__)
    repository = Repository("rsync://127.0.0.1:9/bench/", None)
    anchor = trust_anchor("bench", practice, repository, "0.0.0.0/0", f"AS1-AS{SPEAKERS}")
    for asn, signer in signers.items():
        anchor.router(asn, key=signer.key.public_key())
        anchor.roa(asn, f"{asn}.0.0.0/8-24")
    anchor.publish_changes()
    repository.write_tree(root / "mirror")
    (root / "bench.tal").write_text(anchor.tal())
    run_sync(root / "data", tals=[root / "bench.tal"], mirror=root / "mirror")


def signed_routes(count: int, signers: Signers) -> list[bytes]:
    chance, messages = random.Random(0), []
    for _ in range(count):
        path = [*chance.sample(range(1, SPEAKERS + 1), HOPS), LOCAL_AS]
        prefix = Prefix(IPV4_WIDTH, path[0] << 24 | chance.getrandbits(16) << 8, 24)
        session = bgpsec.Session(path[0], path[1])
        message = bgpsec.originate(str(prefix), "192.0.2.1", session, signers[path[0]])
        for asn, peer in pairwise(path[1:]):
            update = bgpsec.decode_update(message)
            (message,) = bgpsec.forward(update, bgpsec.Session(asn, peer), signers[asn])
        messages.append(message)
    return messages


def openssl_rate() -> float:
    """Verifications in a second of processor time."""
    command = ["openssl", "speed", "-mr", "-seconds", "1", "ecdsap256"]
    lines = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).splitlines()
    return next(float(line.split(":")[-1]) for line in lines if line.startswith("+F4:"))


def library_rate(messages: list[bytes], keys: bgpsec.KeySet) -> float:
    """The same, from the octets of each message to its verdict."""
    session, started = bgpsec.Session(LOCAL_AS), time.process_time()
    states = {verdict.state for verdict in bgpsec.verify_many(messages, session, keys)}
    seconds = time.process_time() - started
    if states != {"valid"}:
        raise SystemExit(f"the library found routes that are {states}")
    return HOPS * len(messages) / seconds


def compare(what: str, rate: float, ratio: float) -> None:
    verdict = "met" if ratio >= TARGET else "MISSED"
    print(
        f"{what}: {rate:,.0f} signatures a second, {ratio:.1%} of openssl's "
        f"(target: at least {TARGET:.0%}, {verdict})",
        flush=True,
    )


def run_command(root: Path, count: int) -> None:
    command = [*RPVALIDATOR, "bgpsec", "verify", str(root / "stream"), "--format", "json"]
    command += ["--local-as", str(LOCAL_AS), "--data-dir", str(root / "data")]
    shown = subprocess.run(command, env=loopback_environment(), capture_output=True, check=True)
    states = [(route["state"], route["origin_state"]) for route in json.loads(shown.stdout)]
    if states != [("valid", "valid")] * count:
        raise SystemExit("the command did not find every path and origin valid")

    before = openssl_rate()
    alone = measure([*command, "--jobs", "1"])
    rate, peer = HOPS * count / alone.cpu, (before + openssl_rate()) / 2
    print(
        f"The command on one core, with start-up, origin states and JSON: {alone}; "
        f"{rate:,.0f} signatures a second, {rate / peer:.0%} of openssl's"
    )
    together = measure(command)
    print(
        f"The command on {usable_cores()} cores: {together}; "
        f"{HOPS * count / together.wall:,.0f} signatures a second, "
        f"{alone.wall / together.wall:.2f} times as fast as on one"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=40_000, help="in the stream")
    count = parser.parse_args().messages
    version = subprocess.check_output(["openssl", "version"], text=True).split(" (")[0].strip()
    print(f"{count:,} UPDATEs of {HOPS} signatures on {machine()}; {version}", flush=True)

    signers = {asn: bgpsec.Signer(generate_private_key()) for asn in range(1, SPEAKERS + 1)}
    messages = signed_routes(count, signers)
    with TemporaryDirectory() as name:
        root = Path(name)
        (root / "stream").write_bytes(b"".join(messages))
        publish_keys(root, signers)
        with open_result(root / "data") as result:
            keys = bgpsec.KeySet(result.router_keys())
        gc.freeze()  # or the collector's walks over what the set-up left behind would be timed too
        # In turns, so that a machine whose speed drifts treats both alike.
        rounds = [(library_rate(messages[:3000], keys), openssl_rate()) for _ in range(ROUNDS)]
        print(f"openssl speed ecdsap256: {median(peer for _, peer in rounds):,.0f} a second")
        compare(
            "Verification on one core",
            median(ours for ours, _ in rounds),
            median(ours / peer for ours, peer in rounds),
        )
        run_command(root, count)


if __name__ == "__main__":
    main()
