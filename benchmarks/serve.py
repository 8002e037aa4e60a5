"""`serve` under steady churn, with a sixth of the repositories failing. `make bench-serve`."""

import argparse
import json
import shutil
import socket
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

from benchmarks.churn import OBJECTS_AN_HOUR, Delta, steady
from benchmarks.measure import RPVALIDATOR, Cost, disk_bytes, loopback_environment, machine, report
from benchmarks.peer import FOR_TUNING, Peer, add_peer_options, chosen_peer, given_cost
from benchmarks.resident import Resident, Usage, resident, total_cpu
from benchmarks.router import Router
from benchmarks.stage import Stage, staged
from benchmarks.world import load_world

_BETWEEN_EAGER_QUERIES = 0.05
_BETWEEN_IDLE_QUERIES = 5
_LONGEST_START = 300
_QUIET_SECONDS, _QUIET_CPU = 3, 0.15
_NOISE_IN_MEMORY = 1.05


class Moment(NamedTuple):
    at: float
    usage: dict[int, Usage]
    own_cpu: float

    @classmethod
    def now(cls, program: Resident) -> "Moment":
        return cls(time.monotonic(), program.usage(), time.process_time())


class Arrivals:
    """Times each new ROA from the poll that finds it to the router's table.

    The router asks often only while a found change is on its way, since `serve` pays for each
    query. It does not wait for a Serial Notify.
    """

    def __init__(self, stage: Stage, router: Router, deltas: list[Delta]) -> None:
        self.awaited = [each for each in deltas if each.gained or each.lost]
        self.delays: list[float] = []
        self._stage, self._router, self._asked_at = stage, router, 0.0

    def step(self) -> None:
        time.sleep(_BETWEEN_EAGER_QUERIES)
        found = [(each, at) for each in self.awaited if (at := self._found_at(each))]
        if not found and time.monotonic() - self._asked_at < _BETWEEN_IDLE_QUERIES:
            return
        self._router.update()
        self._asked_at, table = time.monotonic(), self._router.table
        for delta, at in found:
            if table.issuperset(delta.gained) and table.isdisjoint(delta.lost):
                self.awaited.remove(delta)
                self.delays += [self._asked_at - at] * len(delta.gained)

    def _found_at(self, delta: Delta) -> float | None:
        polls = self._stage.hosts[delta.site].first_polled.copy()
        return min((at for serial, at in polls.items() if serial >= delta.serial), default=None)


def measure_peer(stage: Stage, peer: Peer) -> Cost:
    """A run on a filled cache is what an operator pays each hour, and is the stricter measure."""
    print(f"rpki-client from an empty cache: {peer.run(stage)}", flush=True)
    cost = peer.run(stage)
    print(f"rpki-client on its filled cache, which is the run compared with: {cost}")
    print(f"Both find the same {peer.compare(stage):,} VRPs", flush=True)
    return cost


def fill_cache(stage: Stage, kept: Path | None) -> None:
    if kept and kept.exists():
        shutil.copytree(kept, stage.data_dir)
    print(f"Filling the cache: {stage.run_ours()}", flush=True)
    if kept and not kept.exists():
        shutil.copytree(stage.data_dir, kept)


def await_start(program: Resident, port: int) -> Router:
    """Start-up ends when a router has the table and the processes have gone quiet."""
    started = time.monotonic()
    while (router := _router_with_a_table(port)) is None:
        program.check_running()
        if time.monotonic() - started > _LONGEST_START:
            raise SystemExit("serve gave no table")
        time.sleep(0.2)
    print(f"Start-up: a router has the table after {time.monotonic() - started:.1f} s", flush=True)
    while time.monotonic() - started < _LONGEST_START:
        before = total_cpu(program.usage())
        time.sleep(_QUIET_SECONDS)
        if total_cpu(program.usage()) - before < _QUIET_CPU:
            break
    return router


def _router_with_a_table(port: int) -> Router | None:
    router = None
    with suppress(ConnectionError):
        router = Router(port)
        router.update()
        return router
    if router:
        router.close()
    return None


def _free_ports() -> tuple[int, int]:
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        return one.getsockname()[1], two.getsockname()[1]


def count_runs(stage: Stage) -> int:
    command = [*RPVALIDATOR, "history", "--format", "json", "--data-dir", stage.data_dir]
    return len(json.loads(subprocess.check_output(command, env=loopback_environment())))


def report_delays(delays: list[float], theirs: Cost | None, note: str) -> None:
    middle, worst = median(delays), max(delays)
    print(f"{len(delays)} new ROAs, poll to router: median {middle:.2f} s, worst {worst:.2f} s")
    if theirs:
        report(f"Median, over the peer's time{note}", middle / theirs.wall, 0.02)
        report(f"Worst, over the peer's time{note}", worst / theirs.wall, 0.04)


def report_cpu(start: Moment, end: Moment, theirs: Cost | None, note: str) -> None:
    unexplained = total = total_cpu(end.usage) - total_cpu(start.usage)
    print(f"CPU: {total:.1f} s in {end.at - start.at:.0f} s. By process, with memory at the end:")
    for pid, usage in sorted(end.usage.items()):
        cpu = usage.cpu - (start.usage[pid].cpu if pid in start.usage else 0)
        unexplained -= cpu
        print(f"  {cpu:6.1f} s {usage.megabytes:5.0f} MB  {pid} {usage.command[:70]}")
    print(f"  {abs(unexplained):6.1f} s           processes that have ended")
    print(f"The benchmark's own servers and router took {end.own_cpu - start.own_cpu:.1f} s more")
    if theirs:
        report(f"CPU, over the peer's for one run{note}", total / theirs.cpu, 0.25)


def report_memory(program: Resident, start: float, end: float) -> None:
    sizes = program.megabytes_between(start, end)
    third = max(1, len(sizes) // 3)
    first, last = mean(sizes[:third]), mean(sizes[-third:])
    print(f"Memory: peak {max(sizes):.0f} MB; on average {first:.0f} MB in the first third", end="")
    print(f" and {last:.0f} MB in the last")
    report(
        "Memory at its peak, start-up included", max(program.megabytes_between(0, end)), 450, " MB"
    )
    report("Memory, last third over first", last / first, _NOISE_IN_MEMORY)


def run(
    stage: Stage, deltas: list[Delta], theirs: Cost | None, options: argparse.Namespace
) -> None:
    rtr, http = _free_ports()
    command = [*stage.command("serve"), f"--rtr=127.0.0.1:{rtr}", f"--http=127.0.0.1:{http}"]
    command += [f"--interval={options.interval}"] if options.interval else []
    command += [f"--limit={each}" for each in options.limit]
    launched = time.monotonic()
    with (
        resident(command, options.log or stage.root / "serve.log") as program,
        closing(await_start(program, rtr)) as router,
    ):
        start = Moment.now(program)
        peak = max(program.megabytes_between(launched, start.at))
        print(f"Start-up, until quiet: {Cost(start.at - launched, total_cpu(start.usage), peak)}")
        arrivals = Arrivals(stage, router, deltas)

        def step() -> None:
            program.check_running()
            stage.check_requests()
            arrivals.step()

        stage.publish_on_schedule(deltas)
        while time.monotonic() < start.at + options.seconds:
            step()
        end, note = Moment.now(program), FOR_TUNING if options.peer_cost else ""
        report_cpu(start, end, theirs, note)
        report_memory(program, start.at, end.at)

        while arrivals.awaited and time.monotonic() < end.at + options.patience:
            step()
        if arrivals.awaited:
            late = [vrp for each in arrivals.awaited for vrp in each.gained + each.lost]
            raise SystemExit(f"Changes never reached the router, among them {late[:3]}")
        report_delays(arrivals.delays, theirs, note)
        stage.check_vrps("the router's table", router.table)
        print(
            f"The router holds the expected {len(router.table):,} VRPs, after "
            f"{router.queries:,} queries and {router.cache_resets} Cache Resets"
        )


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--scale", type=float, default=1.0, help="1 is the global RPKI")
    add("--minutes", type=float, default=20, help="of steady churn")
    add("--rate", type=int, help=f"objects an hour; by default {OBJECTS_AN_HOUR} times the scale")
    add("--interval", help="passed to serve")
    add("--limit", action="append", default=[], metavar="NAME=N", help="passed to serve")
    add("--patience", type=float, default=300, help="seconds to wait for the last ROAs")
    add("--filled", type=Path, metavar="DIR", help="keep the filled cache here, and reuse it")
    add("--log", type=Path, metavar="FILE", help="keep what serve prints")
    add_peer_options(parser)
    options = parser.parse_args()
    options.seconds = round(options.minutes * 60)
    if options.seconds < 1:
        parser.error("--minutes must come to at least a second")
    return options


def main() -> None:
    options = parse_options()
    peer, world = chosen_peer(options), load_world(options.scale)
    deltas = steady(world, options.seconds, options.rate or round(OBJECTS_AN_HOUR * options.scale))
    print(f"Scale {options.scale:g} on {machine()}; {peer or 'no peer is run'}\n{world}")
    print(f"Churn: {sum(each.objects for each in deltas):,} objects in {len(deltas)} deltas")
    print("The targets are for scale 1 and 20 minutes.", flush=True)

    with staged(world) as stage:
        fill_cache(stage, options.filled)
        theirs = measure_peer(stage, peer) if peer else given_cost(options)
        runs, disk = count_runs(stage), disk_bytes(stage.data_dir)
        stage.fail_a_sixth()
        run(stage, deltas, theirs, options)
        print(f"Runs added, from start to stop: {count_runs(stage) - runs}")
        growth = disk_bytes(stage.data_dir) - disk
        print(
            f"Data directory: {disk / 1e6:.1f} MB at the start, {growth / 1e6:+.1f} MB at the stop"
        )


if __name__ == "__main__":
    main()
