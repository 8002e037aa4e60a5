"""What a sync counts as a sign of life."""

import pytest

from rpvalidator.model.times import DAY, HOUR
from rpvalidator.sync.heartbeat import _BEAT_EVERY, Heartbeat


def seconds_alive(heartbeat, cpu_share, *, comes_round_every=None):
    """The time of the last beat in a day."""
    last = None
    for second in range(0, DAY + 1, _BEAT_EVERY):
        if comes_round_every and second % comes_round_every == 0:
            heartbeat.come_round()
        if heartbeat.is_alive(second * cpu_share):
            last = second
    return last


def test_waiting_for_a_download_is_life():
    assert seconds_alive(Heartbeat(HOUR), 0, comes_round_every=_BEAT_EVERY) == DAY


@pytest.mark.parametrize("cpu_share", [0, 0.0001])
def test_a_deadlock_is_not_life_even_if_idle_threads_wake(cpu_share):
    assert seconds_alive(Heartbeat(HOUR), cpu_share) == 0


@pytest.mark.parametrize("cpu_share", [1, 0.005])
@pytest.mark.parametrize(("run_seconds", "allowed"), [(10, HOUR), (3 * HOUR, 3 * HOUR)])
def test_a_long_step_is_life_until_it_is_an_endless_loop(cpu_share, run_seconds, allowed):
    assert seconds_alive(Heartbeat(run_seconds), cpu_share) == allowed


def test_long_steps_do_not_add_up():
    assert seconds_alive(Heartbeat(HOUR), 1, comes_round_every=HOUR - 10) == DAY
