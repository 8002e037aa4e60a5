"""An operator who runs `sync` from cron and `serve` by turns, and checks every result."""

import random
import shutil
import sqlite3
import traceback
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, lru_cache, partial
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from rpvalidator import NotPublishedError
from rpvalidator.fetch import https
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.ca_tree import Point
from rpvalidator.model.policy import Policy
from rpvalidator.model.times import DAY, HOUR, MINUTE, format_time
from rpvalidator.objects import signatures
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import open_published
from rpvalidator.sync import run
from rpvalidator.sync.collector import backoff, fair_tries, fetcher, slots
from rpvalidator.sync.engine import Engine, Observer
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.validator import validator
from rpvalidator.sync.workers import jobs, worker_pool
from rpvalidator.validation import diagnosis, proofs
from tests.simulation.network import Network
from tests.simulation.past import RouterLog
from tests.simulation.timeline import Timeline
from tests.simulation.world import BOMB, COVERING_ASN, LIMITS, POLL, World
from tests.support.lab import read_result
from tests.support.workers import judge_in_this_process

START = 1_800_000_000
DAYS = 3
GRACE = 6 * MINUTE  # for slow honest servers, and a turn at the few slots
LONGEST_WAIT = 2 * LIMITS.repository_seconds  # for a whole result: a try by RRDP, and one by rsync

_RESULT = {
    "VRPs": "SELECT packed, max_length, asn, file_id, min(not_after, expires) "
    "FROM point_vrps JOIN path_expiries USING (point_id)",
    "ASPAs": "SELECT customer, provider, file_id, min(not_after, expires) "
    "FROM point_providers JOIN path_expiries USING (point_id)",
    "findings": "SELECT code, uri, action, message FROM findings WHERE point_id",
    "verdicts": "SELECT hex(identity), file_statuses.name, file_id, status "
    "FROM file_statuses JOIN points ON id = point_id",
    "manifests": "SELECT hex(identity), sha256, size, number, this_update, location "
    "FROM point_manifests JOIN points ON id = point_id",
}


class Killed(BaseException):
    pass


class Operator(Observer):
    def __init__(self, seed, root, days, **world):
        random.seed(seed)  # the collector's jitter
        self.tally = Counter()
        self._chance, self._root, self._days = random.Random(seed), root, days
        self.timeline = timeline = Timeline(START)
        self.network = Network(timeline, self._chance, LIMITS)
        self.world = World(timeline, self.network, self._chance, root / "served", days, **world)
        for anchor in self.world.anchors:
            location = f"https://{anchor.server.host}/{anchor.ca.name}.cer"
            (root / f"{anchor.ca.name}.tal").write_text(anchor.ca.tal(location))
        self._watched = {f"{each.announced} AS{each.asn}": each for each in self.world.holders}
        (root / "routes.txt").write_text("\n".join(self._watched))
        self.inputs = load_inputs(
            Settings(
                root / "data",
                (root,),
                Policy(limits=LIMITS),
                watch=(root / "routes.txt",),
                interval=POLL,
                rsync_fallback=self._chance.choice((0, HOUR, 7 * DAY, 7 * DAY)),
            )
        )
        (root / "data").mkdir()
        self.is_revalidating = False
        self._routers = RouterLog(root / "data", self.tally)
        self._served = None  # the last result's VRPs
        self._running_since = None
        self._troubles = Counter()  # our own, that go on now
        self._trouble_ended = None  # until a result has followed
        self._well_since = self.waited_until = 0
        self._known = set(self.world.holders)  # later ones join when we first serve them
        self._fresh_as_of = 0  # all that was signed before this must be in the result
        self._stop_at, self._continuous, self.kill_in_publishing = 0, False, False

    def work(self):
        timeline, chance, end = self.timeline, self._chance, START + self._days * DAY
        for _ in range(2):
            timeline.at(chance.uniform(START, end), self._kill)
        if chance.random() < 0.5:
            timeline.at(chance.uniform(START + POLL, end - 3 * POLL), self._step_the_clock)
        for trouble, longest in (("downtime", 45 * HOUR), ("outage", 45 * HOUR), ("kills", POLL)):
            if chance.random() < 0.5:
                seconds = chance.uniform(0.3, 1) * longest
                start = chance.uniform(START + HOUR, end - seconds - POLL)
                timeline.at(start, partial(self._suffer, trouble, seconds))
        timeline.after(MINUTE, self._probe)
        while timeline.now < end:
            if self._troubles["downtime"]:
                timeline.run_until(timeline.now + HOUR)
                continue
            started, self._continuous = timeline.now, chance.random() < 0.2
            self._stop_at = started + chance.uniform(1.2, 2.5) * POLL
            try:
                self._run_engine()
            except Killed:
                self.tally["deaths"] += 1
                shutil.rmtree(self._root / "data")
                (self._root / "at the kill").rename(self._root / "data")
                continue
            if not self._continuous:
                timeline.run_until(started + POLL)
        assert self._served is not None, "nothing was ever published"
        self._routers.check_the_past(int(timeline.clock.now()))

    def _run_engine(self):
        self._running_since = self.timeline.now
        self.tally["serves" if self._continuous else "syncs"] += 1
        try:
            run.run_engine(self.inputs, self, self.timeline.clock, continuous=self._continuous)
        except NotPublishedError as why:
            self.held_back(why)
        else:
            self._note_schedule(has_ended=not self._continuous)
            self._check_holders()
        finally:
            self._running_since = None

    def _kill(self):
        if self._running_since is None:
            self.kill_in_publishing = True
        else:
            self.die()

    def die(self):
        """Leave the files as they are at this moment, whatever tidying follows."""
        self.kill_in_publishing = False
        ignored = shutil.ignore_patterns("*-shm")
        shutil.copytree(self._root / "data", self._root / "at the kill", ignore=ignored)
        raise Killed

    def _suffer(self, trouble, seconds, then=lambda: None):
        def change(by):
            self._troubles[trouble] += by
            self.network.is_down = bool(self._troubles["outage"])

        def end():
            change(-1)
            self._trouble_ended = self.timeline.now
            then()

        self.tally[trouble] += 1
        change(1)
        self.timeline.after(seconds, end)

    @property
    def kills_workers(self):
        return self._troubles["kills"] and not self.is_revalidating and self._chance.random() < 0.5

    @property
    def _is_unwell(self):
        return self._troubles.total() or self._trouble_ended is not None

    def _step_the_clock(self):
        self.timeline.clock_error = self._chance.choice((-10 * DAY, -2 * HOUR, 2 * HOUR, 3 * DAY))
        put_right = partial(setattr, self.timeline, "clock_error", 0)
        self._suffer("clock steps", self._chance.uniform(0.5, 1.2) * POLL, put_right)

    def wants_to_stop(self):
        return self._continuous and (
            self.timeline.now >= self._stop_at or self._troubles["downtime"]
        )

    def held_back(self, why):
        self.tally["results held back"] += 1
        assert self._is_unwell, f"with no trouble of ours, nothing was published: {why}"

    def published(self, summary):
        self.tally["publications"] += 1
        instant = summary.run.validated_at
        self._routers.note_result(instant)
        seen = read_result(self._root / "data", instant)
        self._served = seen.full_vrps
        if not any(each.code == "local.worker-killed" for each in seen.findings):
            self._check_against_revalidation(instant)
            ended, started = self._trouble_ended, self._running_since
            if not self._troubles.total() and ended is not None:
                self._trouble_ended, self._well_since = None, max(ended, started) + POLL
        self._check_routes()
        assert self._served, "an empty table was published"
        self._note_schedule()
        self._check_holders()
        self._check_watch(summary.own_findings)

    def _check_watch(self, findings):
        """Through renewals, key rollovers and moves, a route on a healthy path raises nothing."""
        if self._is_unwell or self._fresh_as_of < self._well_since:
            return
        self.tally["watch checks"] += 1
        for finding in findings:
            assert finding.uri != "--watch", finding
            if holder := self._watched.get(finding.uri):
                self.tally[finding.reason.code] += 1
                servers = (server for each in holder.lineage() for server in each.servers)
                assert any(each.is_troubled for each in servers), f"a false alarm: {finding}"

    def _probe(self):
        """Between publications too, since one that never comes would go unchecked."""
        self.timeline.after(self._chance.uniform(1, 15) * MINUTE, self._probe)
        if self._trouble_ended is not None and not self._troubles.total():
            assert self.timeline.now < self._trouble_ended + 2 * POLL, "no result followed"
        if self._served is not None:
            self._check_routes()
        self._note_schedule()
        self._check_holders()

    def _check_routes(self):
        """In the table that routers and exports get now, no route kept valid is invalid."""
        with open_published(self._root / "data", int(self.timeline.clock.now())) as published:
            if not published.is_whole:
                self.tally["moments of No Data"] += 1
                return
            served = {(each.asn, each.prefix) for each in served_payloads.vrps(published)}
        self.tally["tables checked"] += 1
        for holder in self.world.holders:
            if (holder.asn, holder.announced) in served:
                self._known.add(holder)
            elif holder in self._known and (COVERING_ASN, "10.0.0.0/8") in served:
                servers = (server for each in holder.lineage() for server in each.servers)
                if all(server.is_reliable for server in servers):
                    findings = self._findings_about(holder)
                    # The manual's limit: a small clock error that harms few CAs is not detected.
                    is_early = any(code == "manifest.premature" for code, _ in findings)
                    assert is_early and self._is_unwell, (
                        f"at {format_time(int(self.timeline.now))}, the good route "
                        f"{holder.announced} is invalid; {findings}"
                    )

    def _note_schedule(self, has_ended=False):
        now, since = self.timeline.now, self._running_since
        if since is None or self._is_unwell or self._served is None:
            return
        if has_ended or now > min(max(since, self.waited_until), since + LONGEST_WAIT) + GRACE:
            self._fresh_as_of = max(since, now - 1.05 * POLL - GRACE if self._continuous else 0)

    def _check_against_revalidation(self, instant):
        twin = self._root / "twin"
        shutil.rmtree(twin, ignore_errors=True)
        twin.mkdir()
        with closing(sqlite3.connect(self._root / "data/rpki.sqlite")) as ours:
            with closing(sqlite3.connect(twin / "rpki.sqlite")) as copy:
                ours.backup(copy)
            settings = replace(
                self.inputs.settings,
                data_dir=twin,
                offline=True,
                revalidate=True,
                accept_drop=True,
            )
            inputs = replace(self.inputs, settings=settings, watched=[])
            clock = SystemClock(lambda: instant)
            with patch.object(self, "is_revalidating", True):
                run.run_engine(inputs, Observer(), clock, continuous=False)
            with closing(sqlite3.connect(twin / "rpki.sqlite")) as again:
                for name, query in _RESULT.items():
                    difference = set(ours.execute(query)) ^ set(again.execute(query))
                    assert not difference, f"the {name} differ from a revalidation: {difference}"

    def _check_holders(self):
        now = self.timeline.now
        if self._served is None or self._is_unwell or self._fresh_as_of < self._well_since:
            return
        served = defaultdict(set)
        for vrp in self._served:
            if vrp.expires >= int(now):
                served[vrp.asn].add(vrp.prefix)
        for holder in self.world.holders:
            servers = {server for each in holder.lineage() for server in each.servers}
            if all(server.is_reliable for server in servers):
                # The fallback may be slow to come, but never so slow that a manifest lapses.
                on_rsync = any(server.mood == "rsync only" for server in servers)
                as_of = min(self._fresh_as_of, now - 2 * DAY) if on_rsync else self._fresh_as_of
                allowed = holder.states_since(max(as_of, START))
                assert frozenset(served[holder.asn]) in allowed, (
                    f"at {format_time(int(now))}, AS{holder.asn} has {served[holder.asn]}, "
                    f"and since {format_time(int(as_of))} it has had only {allowed}; "
                    f"{self._findings_about(holder)}"
                )

    def _findings_about(self, holder):
        names = tuple(f"/ca{each.asn}-" for each in holder.lineage())
        servers = (server for each in holder.lineage() for server in each.servers)
        notifications = tuple(f"//{server.host}/notification.xml" for server in servers)
        return [
            (each.code, each.uri)
            for each in read_result(self._root / "data").findings
            if any(name in each.uri for name in names) or each.uri.endswith(notifications)
        ]


@cache
def _remembering(function):
    """Revalidating at each publication decodes the same few files again and again."""
    return lru_cache(2000)(function)


def _stand_ins(operator):
    judge, finish = jobs.Judge.run, Publisher.finish

    def judge_within_budget(self, batch):
        """As a worker does, whose timer ends it when it meets the bomb."""
        bombs = [job for job in batch if BOMB.encode() in job.lineage[0] and not job.overran]
        if operator.kills_workers:
            return [jobs.Killed("was killed by signal 9")] * len(batch)
        answers = judge(self, batch)
        if bombs and not operator.is_revalidating:
            operator.timeline.pass_time(LIMITS.point_seconds)
        return [
            jobs.Overrun("too long") if job in bombs else answer
            for job, answer in zip(batch, answers, strict=True)
        ]

    def finish_unless_killed(self, *arguments, **options):
        if operator.kill_in_publishing and not operator.is_revalidating:
            operator.die()
        return finish(self, *arguments, **options)

    def settle_alone(self, instant, real=Engine._settle):
        with patch.object(operator.timeline, "is_held", True):
            real(self, instant)

    def note_waiting(self, real=Engine._should_wait_to_be_whole):
        if waits := real(self):
            operator.waited_until = inf
        elif operator.waited_until == inf and not operator.is_revalidating:
            operator.waited_until = operator.timeline.now
        return waits

    def decoded(decode, data, *arguments):
        return (_remembering(decode) if operator.is_revalidating else decode)(data, *arguments)

    async def decoded_in_steps(*arguments):
        return decoded(*arguments)

    async def verify(key, signature, message, rule, real=signatures.verify.steps):
        if not (operator.is_revalidating and (signature, message) in verified):
            await real(key, signature, message, rule)
            verified.add((signature, message))

    verified = set()
    return [
        (Point, "__hash__", lambda self: self.id),  # so that a seed's sets keep their order
        (signatures.verify, "steps", verify),
        (Deadline, "__enter__", lambda self: self),  # its timer would count real seconds
        (https, "Client", operator.network.client),
        (fetcher, "Lock", operator.timeline.lock),
        (fetcher, "Rsync", operator.network.rsync),
        (fetcher, "find_rsync", lambda: "rsync"),
        (slots, "Thread", operator.timeline.thread),
        (slots, "SLOTS", 12),
        (slots, "_SPARE_SLOTS", 2),
        (worker_pool.WorkerPool, "flush", judge_in_this_process),
        (jobs.Judge, "run", judge_within_budget),
        (jobs, "WORTH_KEEPING", 2),
        (Engine, "_settle", settle_alone),
        (Engine, "_should_wait_to_be_whole", note_waiting),
        # Long enough for POLL. Any longer would excuse a lapse before rsync has been tried.
        (fair_tries, "LONGEST_PACE", backoff.LONGEST_PAUSE),
        (Publisher, "finish", finish_unless_killed),
        (diagnosis, "decoded", decoded),
        (diagnosis, "decoded_in_steps", decoded_in_steps),
        (proofs, "decoded_in_steps", decoded_in_steps),
        (validator, "fingerprint", lambda policy: "simulated"),
        (run, "_is_check_due", lambda *arguments: False),
    ]


@contextmanager
def operating(seed, days, **world):
    in_memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with TemporaryDirectory(dir=in_memory) as name, ExitStack() as patches:
        operator = Operator(seed, Path(name), days, **world)
        for owner, attribute, value in _stand_ins(operator):
            patches.enter_context(patch.object(owner, attribute, value))
        yield operator


def simulate(seed, days=DAYS):
    """Raises if a promise is broken, and else says how much happened."""
    with operating(seed, days) as operator:
        operator.work()
        return operator.tally


def attempt(seed):
    """For the soak's workers, which cannot import from a package's `__main__`."""
    try:
        return simulate(seed)
    except Exception:
        print(f"Seed {seed} failed:\n{traceback.format_exc()}", flush=True)
        return Counter(failures=1)
