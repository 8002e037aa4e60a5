"""What the routers held at each instant, to be compared with what `--at` says of it later."""

import random
from bisect import bisect_right
from functools import cache
from itertools import pairwise

from rpvalidator.model.errors import PastError
from rpvalidator.model.resources import IPV4_WIDTH, Prefix
from rpvalidator.model.times import format_time
from rpvalidator.routes.timeline import timeline
from rpvalidator.rtr.follower import ExpiringPayloads
from rpvalidator.store.result import all_vrps, served_payloads
from rpvalidator.store.result.past import Why, as_of
from rpvalidator.store.result.published import open_published

_RANDOM_INSTANTS = 100
_ROUTES = 5
_prefix = cache(Prefix.parse)


class RouterLog:
    """Keeps each result as the RTR server holds it in memory, which reads no history."""

    def __init__(self, data_dir, tally):
        self._data_dir, self._tally = data_dir, tally
        self._results = []  # each with the instant of its publication

    def note_result(self, instant):
        with open_published(self._data_dir, instant) as published:
            self._results.append((instant, ExpiringPayloads(published), _with_expiries(published)))

    def check_the_past(self, now):
        """Around each publication and expiry, and at random instants."""
        starts, chance = [start for start, *_ in self._results], random.Random(now)
        steps = [(b, a) for a, b in pairwise(starts) if b < a]
        edges = {*starts}
        for (start, held, vrps), end in zip(self._results, [*starts[1:], now], strict=True):
            ends = {held.run.whole_until, *vrps.values()}
            edges |= {each + 1 for each in ends if start <= each < end}
        spread = [chance.randint(starts[0], max(now, starts[0])) for _ in range(_RANDOM_INSTANTS)]
        instants = {*spread, *edges, *(each - 1 for each in edges)}
        with open_published(self._data_dir, now) as published:
            known = sorted({prefix for *_, vrps in self._results for _, prefix, _ in vrps})
            routes = map(Prefix.parse, chance.sample(known, min(_ROUTES, len(known))))
            timelines = {route: timeline(published, route, None) for route in routes}
            for at in sorted(each for each in instants if starts[0] <= each <= now):
                outcome = self._check(published, at, steps, timelines)
                self._tally[f"past instants {outcome}"] += 1
                self._tally["random instants unknown"] += outcome == "unknown" and at in spread

    def _check(self, published, at, steps, timelines):
        when = format_time(at)
        _, held, vrps = next(each for each in reversed(self._results) if each[0] <= at)
        try:
            then = as_of(published, at)
        except PastError as refusal:
            if Why.CLOCK.words in str(refusal):
                is_doubtful = (self._last_sound(back, last) <= at <= last for back, last in steps)
                assert any(is_doubtful), f"--at blames the clock for {when}"
                return "unknown"
            assert not held.run.is_whole_at(at), f"--at refuses, but routers had a table: {refusal}"
            return "of No Data"
        assert held.run.is_whole_at(at), f"--at answers for {when}, when routers had No Data"
        assert not any(back <= at <= last for back, last in steps), f"{when} came twice"
        table = {vrp for vrp, expires in vrps.items() if expires >= at}
        answer = {vrp[:3] for vrp in served_payloads.vrps(then)}
        assert answer == table, f"--at {when} differs from the routers' table: {answer ^ table}"
        assert len(table) == held.table(at).counts()[0]
        assert [each[:2] for each in served_payloads.aspas(then)] == [
            each[:2] for each in held.aspas(at)
        ]
        for route, periods in timelines.items():
            period = periods[bisect_right(periods, at, key=lambda each: each.start) - 1]
            covering = {vrp for vrp in table if _prefix(vrp[1]).covers(route)}
            assert set(period.vrps) == covering, f"the timeline of {route} is wrong at {when}"
        return "answered"

    def _last_sound(self, back, last):
        """The last recorded time before a step back. A run records only its latest renewal."""
        starts = [start for start, *_ in self._results]
        earlier = self._results[: starts.index(last) + 1]
        renewed = {held.run.published_at: start for start, held, _ in earlier}
        return max((each for each in (*renewed, *renewed.values()) if each <= back), default=back)


def _with_expiries(published):
    """From the records that the RTR server loads. The simulated world has only IPv4."""
    vrps = {}
    for fields, expiries in all_vrps.vrp_records(published, IPV4_WIDTH):
        for place, expires in enumerate(expiries):
            record = fields[10 * place : 10 * place + 10]
            prefix = Prefix(IPV4_WIDTH, int.from_bytes(record[:4]), record[5])
            vrps[int.from_bytes(record[6:]), str(prefix), record[4]] = expires
    return vrps
