"""A long history: what its rows keep, and what reading it costs."""

from contextlib import closing
from dataclasses import replace

import pytest

from rpvalidator.model.times import DAY, format_time
from rpvalidator.store import run_history
from rpvalidator.store.connection import DATABASE_NAME, connect
from rpvalidator.store.runs import last_run
from tests.support.serving import following
from tests.support.work import work_of


@pytest.fixture
def connection(lab):
    lab.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    lab.validate()
    with closing(connect(lab.data_dir / DATABASE_NAME, "mode=rw")) as opened:
        yield opened


def add_runs(connection, count, vrps=lambda number: 1000):
    """Twenty seconds apart."""
    run = last_run(connection)
    connection.execute("BEGIN")
    for _ in range(count):
        at, counts = run.published_at + 20, run.counts._replace(vrps=vrps(run.id + 1))
        run = replace(
            run, id=run.id + 1, started_at=at, published_at=at, validated_at=at, counts=counts
        )
        run_history.save_run(connection, run)
    connection.execute("COMMIT")
    return run


def test_the_last_two_runs_are_whole_and_a_renewal_replaces_its_run(connection):
    earlier, last = add_runs(connection, 2), add_runs(connection, 1)
    renewed = replace(last, validated_at=last.validated_at + 60, revision=1)
    run_history.save_run(connection, renewed)
    assert last_run(connection) == renewed
    whole = connection.execute("SELECT id FROM runs WHERE trust_anchors != '[]'").fetchall()
    assert whole == [(earlier.id,), (last.id,)]
    assert run_history.past_run(connection, 1).counts.vrps == 1


def test_an_old_run_takes_little_room(connection):
    size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    (before,) = connection.execute(size).fetchone()
    add_runs(connection, 5000)
    assert connection.execute(size).fetchone()[0] - before < 5000 * 140


def test_forgetting_takes_the_changes_too_and_spares_the_newest(connection):
    last = add_runs(connection, 4)
    connection.execute(
        "INSERT INTO changes (run_id, asn, kind, ta, gained) SELECT id, 1, 'vrp', '', 1 FROM runs"
    )
    for before, kept in ((last.started_at - 20, [(4,), (5,)]), (last.started_at + DAY, [(5,)])):
        run_history.forget_runs(connection, before)
        assert connection.execute("SELECT id FROM runs ORDER BY 1").fetchall() == kept
        assert connection.execute("SELECT run_id FROM changes ORDER BY 1").fetchall() == kept


def test_forgetting_nothing_costs_nothing(connection):
    add_runs(connection, 2000)
    assert work_of(lambda: run_history.forget_runs(connection, 0), connection)[1] < 200


def test_samples_keep_both_ends_and_a_dip_or_peak_of_one_run(connection):
    first = last_run(connection)
    last = add_runs(connection, 2000, lambda number: {777: 0, 778: 5000}.get(number, 1000))
    samples = run_history.sample_vrps(connection, 10)
    assert len(samples) <= 40 and samples == sorted(samples)
    assert (samples[0].at, samples[-1].at) == (first.published_at, last.published_at)
    assert {(first.published_at + 776 * 20, 0), (first.published_at + 777 * 20, 5000)} < {*samples}


def test_history_dates_a_renewed_run_by_its_publication(connection, cli):
    run = last_run(connection)
    run_history.save_run(connection, replace(run, published_at=run.published_at - DAY))
    (listed,) = cli("history", "--within", "1h", "--format", "json").json
    assert listed["validated_at"] == format_time(run.published_at - DAY)


def test_the_pages_of_a_long_history(connection, lab):
    add_runs(connection, 1999)
    with following(lab) as server:
        page = server.get("/changes?offset=1900").text
        assert "VRPs over 2,000 runs" in page and "Next page" not in page
        assert ">Run 100<" in page and ">Run 1<" in page and ">Run 101<" not in page
        assert "runs 1 to 2000, not 2001" in server.get("/changes?run=2001").text
