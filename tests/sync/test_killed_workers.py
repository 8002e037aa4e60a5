"""A kill from outside is not the fault of the point that the worker had."""

import signal

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.times import HOUR, MINUTE
from rpvalidator.sync.engine import Observer
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.run import run_engine
from rpvalidator.sync.validator.walk import Walk
from rpvalidator.sync.workers import worker_pool
from tests.support.catalogue import provokes
from tests.support.lab import read_result


class Killer:
    """Kills each worker that gets a message which it `wants`, as long as it has kills `left`."""

    def __init__(self):
        self.left, self.kills, self.signal = 0, 0, signal.SIGKILL
        self.wants = lambda jobs: True  # a worker's first message has no jobs

    def ask(self, process, message, real=worker_pool._ask):
        jobs = message[1] if isinstance(message[1], list) else []
        if self.left and process.poll() is None and self.wants(jobs):
            self.left, self.kills = self.left - 1, self.kills + 1
            process.send_signal(self.signal)
            process.wait()
        return real(process, message)


@pytest.fixture
def registry(lab):
    """AS1 and its member's AS2 are published. Since then, AS3 and AS4 have been added."""
    made = lab.ca("registry")
    made.roa(1, "10.0.0.0/8")
    made.ca("member").roa(2, "10.0.0.0/16")
    lab.validate()
    made.roa(3, "11.0.0.0/8")
    made.children[0].roa(4, "12.0.0.0/8")
    return made


@pytest.fixture
def killer(registry, monkeypatch, use_workers):
    made = Killer()
    use_workers()
    monkeypatch.setattr(worker_pool, "_ask", made.ask)
    monkeypatch.setattr(worker_pool, "_PAUSE_AFTER_A_KILL", 0)
    return made


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGTERM])
def test_four_kills_cost_nothing(lab, killer, fate):
    killer.left, killer.signal = 4, fate
    seen = lab.validate()
    assert (seen.asns, seen.codes, killer.kills) == ({1, 2, 3, 4}, set(), 4)


@provokes("local.worker-killed")
def test_a_point_keeps_its_last_result_and_its_subtree_until_the_kills_end(lab, killer, cli):
    killer.left, killer.wants = 99, lambda jobs: any(len(job.path) == 2 for job in jobs)
    seen = lab.validate()
    (finding,) = seen.findings
    assert (seen.asns, killer.kills) == ({1, 2, 4}, worker_pool._MOST_KILLS)
    assert (finding.code, finding.action) == ("local.worker-killed", "kept the last result")
    check = cli("status", "--check")
    assert (check.code, "worker processes were killed" in check.out) == (1, True)

    killer.left = 0
    seen = lab.sync()
    assert (seen.asns, seen.codes, cli("status", "--check").code) == ({1, 2, 3, 4}, set(), 0)


def test_a_sync_does_not_try_each_point_while_every_worker_is_killed(lab, registry, killer):
    for member in [registry.ca(f"m{number}") for number in range(20)]:
        member.roa(5, "13.0.0.0/8")
    lab.validate()
    killer.left = 99
    seen = lab.sync(revalidate=True, jobs=1)
    assert (seen.asns, seen.codes) == ({1, 2, 3, 4, 5}, {"local.worker-killed"})
    assert killer.kills == worker_pool._MOST_KILLS + 2  # one more for each level of the tree


def test_a_killed_point_with_no_last_result_stays_unjudged(lab, killer, monkeypatch):
    new, unjudged = lab.ca("new"), []
    new.roa(5, "13.0.0.0/8")
    killer.left, killer.wants = 99, lambda jobs: any(b"/new/" in job.lineage[0] for job in jobs)

    class StopError(Exception):
        pass

    def fill_in_twice(walk, real=Walk.fill_in_unjudged):
        unjudged.extend((each.directory, each.usable) for each in real(walk) + real(walk))
        raise StopError

    with monkeypatch.context() as patch, pytest.raises(StopError):
        patch.setattr(Walk, "fill_in_unjudged", fill_in_twice)
        lab.validate()
    assert unjudged == [(new.directory, False)] * 2


@pytest.mark.parametrize("was_known", [False, True])
def test_a_covering_vrp_is_not_published_without_a_killed_customer(lab, killer, was_known):
    """The provider's gain hides the loss, so the totals do not show that anything is missing."""
    provider = lab.ca("provider")
    provider.roa(5, "13.0.0.0/8")
    provider.ca("customer").roa(6, "13.6.0.0/16")
    if was_known:
        lab.validate()
        lab.anchor.withdraw("provider.cer")
        lab.validate()
        lab.anchor.certify(provider)
    killer.left = 99
    killer.wants = lambda jobs: any(b"/customer/" in job.lineage[0] for job in jobs)
    with pytest.raises(NotPublishedError, match="worker processes were killed"):
        lab.validate()
    assert 5 not in read_result(lab.data_dir).asns

    killer.left = 0
    assert lab.sync().asns == {1, 2, 3, 4, 5, 6}


def test_a_server_tries_again_after_a_pause(lab, killer):
    results = []

    class Operator(Observer):
        patience = 0.05

        def published(self, summary):
            seen = read_result(lab.data_dir, lab.clock)
            results.append((seen.asns, seen.codes))
            killer.left = 0
            lab.wait(MINUTE)

        def wants_to_stop(self):
            return len(results) == 2

    lab.publish()
    killer.left = 99
    inputs = load_inputs(lab.settings(interval=HOUR))
    run_engine(inputs, Operator(), SystemClock(lambda: lab.clock), continuous=True)
    assert results == [({1, 2}, {"local.worker-killed"}), ({1, 2, 3, 4}, set())]


def test_a_system_that_refuses_the_limit_on_memory(lab, registry, use_workers, monkeypatch):
    (lab.root / "sitecustomize.py").write_text(
        "import resource\n"
        "def refuse(*arguments): raise ValueError('current limit exceeds maximum limit')\n"
        "resource.setrlimit = refuse\n"
    )
    monkeypatch.syspath_prepend(lab.root)
    use_workers()
    assert lab.validate().asns == {1, 2, 3, 4}
