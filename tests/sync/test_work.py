"""Work is bounded, and not only counted. A point that goes beyond its budget fails alone."""

import psutil
import pytest

from rpvalidator.model.times import DAY
from rpvalidator.sync.workers import worker_pool
from rpvalidator.validation import diagnosis
from tests.support.bombs import Bombs
from tests.support.catalogue import provokes


@pytest.fixture
def bombs(tmp_path, monkeypatch):
    made = Bombs(tmp_path / "bombs")
    monkeypatch.syspath_prepend(made.directory)
    return made


@pytest.fixture
def heavy(lab, use_workers):
    """AS1 and its child's AS2 are published. Its neighbour has since added AS3."""
    made, neighbour = lab.ca("heavy", "10.0.0.0/8"), lab.ca("neighbour")
    made.roa(1, "10.0.0.0/8")
    made.ca("child").roa(2, "10.0.0.0/8")
    lab.practice.manifest_life = 9 * DAY
    lab.anchor.changed = True
    made.publish(next_update=lab.now + DAY)
    lab.validate(limits=BRIEF)
    neighbour.roa(3, "11.0.0.0/8")
    use_workers()
    return made


BRIEF = {"point_seconds": 1}


@provokes("limit.point-work")
@pytest.mark.parametrize(
    ("kind", "cause"), [("time", "1 s of CPU"), ("memory", "bytes"), ("crash", "signal 6")]
)
def test_a_point_that_overruns_fails_alone_and_is_not_tried_again(lab, heavy, bombs, kind, cause):
    bombs.plant(heavy, kind)
    heavy.roa(9, "10.0.0.0/8")
    seen = lab.validate(limits=BRIEF)
    (finding,) = seen.findings
    assert (seen.asns, finding.action) == ({1, 2, 3}, "used the last good copy")
    assert (finding.code, cause in finding.message) == ("limit.point-work", True)

    met = bombs.met
    assert lab.sync(limits=BRIEF).findings == seen.findings
    lab.wait(DAY)
    lapsed = lab.sync(limits=BRIEF)
    assert (lapsed.asns, lapsed.finding("limit.point-work").action) == ({3}, "used nothing")
    assert bombs.met == met

    heavy.withdraw("bomb.roa")
    assert lab.validate(limits=BRIEF).asns == {1, 2, 3, 9}


def test_a_last_result_does_not_outlive_the_resources_behind_it(lab, heavy, bombs):
    bombs.plant(heavy, "crash")
    lab.anchor.certify(heavy, "10.0.0.0/9")
    assert lab.validate(limits=BRIEF).asns == {3}


@provokes("limit.run-time")
def test_running_out_of_time_publishes_what_there_is(lab, heavy, monkeypatch):
    ask, stopped = worker_pool._ask, []

    def freeze_at_heavy(process, message):
        if isinstance(message[1], list) and any(b"/heavy/" in job.lineage[0] for job in message[1]):
            stopped.append(psutil.Process(process.pid))
            stopped[-1].suspend()
        return ask(process, message)

    lab.sync(limits={"run_seconds": 6})
    heavy.roa(9, "10.0.0.0/8")
    lab.ca("late").roa(4, "12.0.0.0/8")
    with monkeypatch.context() as patch:
        patch.setattr(worker_pool, "_FILES_IN_A_BATCH", 1)
        patch.setattr(worker_pool, "_ask", freeze_at_heavy)
        seen = lab.validate(limits={"run_seconds": 6}, jobs=2)
    finding = seen.finding("limit.run-time")
    assert (seen.asns, finding.uri) == ({1, 2, 3, 4}, heavy.directory)
    assert finding.action == "kept the last result"
    assert stopped and not any(process.is_running() for process in stopped)
    after = lab.sync(limits={"run_seconds": 6})
    assert (after.asns, after.codes) == ({1, 2, 3, 4, 9}, set())


def test_a_large_file_is_decoded_once_however_many_certificates_name_it(lab, monkeypatch):
    large = lab.ca("large")
    large.revoked.update(dict.fromkeys(range(100, 4000), lab.now))
    large.roa(1, "10.0.0.0/8")
    for number in range(3):
        lab.anchor.certify(large, file=f"{number}.cer")
    sizes, decode = [], diagnosis.decode_crl
    monkeypatch.setattr(
        diagnosis, "decode_crl", lambda data: sizes.append(len(data)) or decode(data)
    )
    seen = lab.validate()
    assert (seen.asns, seen.summary.points_judged) == ({1}, 5)
    assert sum(size > 64_000 for size in sizes) == 1


def test_a_forged_large_file_is_not_remembered_as_sound(lab):
    forged, stranger = lab.ca("forged"), lab.practice.new_key()
    prefixes = [f"10.{number // 256}.{number % 256}.0/24" for number in range(0, 20_000, 2)]
    forged.roa(1, *prefixes, defect=lambda draft: setattr(draft, "signer", stranger))
    lab.anchor.certify(forged, file="twin.cer")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == (set(), {"cms.signature"})
