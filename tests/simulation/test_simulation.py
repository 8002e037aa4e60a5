"""A few seeds, and a day on which the bytes are counted."""

from dataclasses import replace

import pytest

from rpvalidator.model.times import DAY, HOUR, MINUTE
from rpvalidator.sync import run
from rpvalidator.sync.engine import Observer
from tests.simulation.checks import START, operating, simulate


@pytest.mark.parametrize("seed", range(2))
def test_every_result_is_right_fresh_and_whole(seed):
    tally = simulate(seed)
    assert tally["tables checked"] > tally["publications"] > 0
    assert tally["past instants answered"] > 100 and tally["random instants unknown"] < 15


def test_a_healthy_list_of_routes_raises_nothing_day_after_day():
    tally = simulate(2)
    assert tally["watch checks"] > 20
    assert tally["watch.last-good"]  # of holders whose servers fail


def bytes_of_a_rough_day():
    """By transport, as shares of the bytes that were published."""
    with operating(0, 1, is_honest=True) as operator:
        world, timeline, net = operator.world, operator.timeline, operator.network
        net.hiccups, net.breaks_snapshots = 0.03, True
        for holder in world.holders:  # some ROA is always about to end
            with world.signing():
                for hours in range(2, 24, 4):
                    ends = START + hours * HOUR
                    holder.ca.roa(holder.asn, "10.0.0.0/24", not_after=ends, file=f"{hours}.roa")
            holder.publish()
        settings = replace(operator.inputs.settings, interval=20 * MINUTE, rsync_fallback=HOUR)
        inputs, observer = replace(operator.inputs, settings=settings, watched=[]), Observer()
        for end in (START + 11 * HOUR, START + DAY):
            observer.wants_to_stop = lambda end=end: timeline.now > end
            run.run_engine(inputs, observer, timeline.clock, continuous=True)
            timeline.run_until(timeline.now + 10 * MINUTE)
        published = sum(map(len, net.objects))
        return net.bytes["rrdp"] / published, net.bytes["rsync"] / published


def test_a_day_with_hiccups_broken_snapshots_and_a_restart_fetches_each_byte_about_once():
    by_rrdp, by_rsync = bytes_of_a_rough_day()
    assert by_rrdp > 0.8 and by_rrdp + by_rsync < 1.2
