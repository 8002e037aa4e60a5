"""The journal on one long-lived connection, and what it costs."""

from contextlib import closing
from dataclasses import replace

import pytest

from rpvalidator.model.limits import Limits
from rpvalidator.store.connection import DATABASE_NAME, connect
from rpvalidator.store.publishing.journal import Journal
from rpvalidator.store.runs import last_run
from tests.support.lab import Lab
from tests.support.work import assert_linear, work_of


def writer(lab):
    return closing(connect(lab.data_dir / DATABASE_NAME, "mode=rw"))


def journal_of(connection, run_id):
    last = last_run(connection)
    return Journal(connection, replace(last, id=run_id), last)


def recorded(connection, run_id):
    query = "SELECT kind, asn, provider, gained FROM changes WHERE run_id = ?"
    return connection.execute(query, (run_id,)).fetchall()


@pytest.fixture
def connection(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1")
    for asn in (1, 2, 3):
        isp.roa(asn, "10.0.0.0/8")
    isp.aspa(1, 2)
    lab.validate()
    with writer(lab) as opened:
        yield opened


def test_each_publication_on_a_connection_records_only_its_own_changes(connection):
    unfinished = connection.execute("SELECT * FROM files")
    for asn, ending in ((1, "COMMIT"), (2, "ROLLBACK"), (3, "COMMIT")):
        connection.execute("BEGIN")
        journal = journal_of(connection, 10 + asn)
        connection.execute("DELETE FROM point_vrps WHERE asn = ?", (asn,))
        if ending == "COMMIT":
            assert journal.record(Limits()) == (0, 1, True, {"test": -1})
            assert recorded(connection, 10 + asn) == [("vrp", asn, None, 0)]
        unfinished.close()
        connection.execute(ending)
        assert not connection.execute(
            "SELECT name FROM sqlite_temp_master WHERE type = 'trigger'"
        ).fetchall()


def test_the_mark_of_a_list_that_was_not_kept_is_no_payload(connection):
    for run_id, statement in enumerate(
        (
            "INSERT INTO point_providers SELECT point_id, 1, -1, file_id, 0 FROM point_providers",
            "DELETE FROM point_providers WHERE provider < 0",
        ),
        2,
    ):
        journal = journal_of(connection, run_id)
        assert connection.execute(statement).rowcount == 1
        journal.record(Limits())
        assert recorded(connection, run_id) == []


@pytest.mark.parametrize("fault", ["resources.overclaim", "manifest.wrong-hash"])
def test_causes_cost_what_was_lost(tmp_path, fault):
    def measure(count):
        lab = Lab(tmp_path / str(count))
        isp = lab.ca("isp", "10.0.0.0/8")
        names = [isp.roa(asn, "10.0.0.0/8") for asn in range(1, count + 1)]
        lab.validate()
        with writer(lab) as connection:
            before = connection.execute("SELECT * FROM point_vrps").fetchall()
        if fault == "resources.overclaim":
            lab.anchor.certify(isp, "11.0.0.0/8")
            lab.publish()
        else:
            for path in (each for each in lab.mirror.rglob("*.roa") if each.name in names):
                path.write_bytes(b"other")
        lab.sync(policy="warn", max_drop=100)

        with writer(lab) as connection:
            connection.executemany("INSERT INTO point_vrps VALUES (?,?,?,?,?,?,?)", before)
            connection.execute("BEGIN")
            journal = journal_of(connection, 9)
            connection.execute("DELETE FROM point_vrps")
            work = work_of(lambda: journal.record(Limits()), connection)
            causes = connection.execute("SELECT cause_code FROM changes WHERE run_id = 9")
            assert causes.fetchall() == [(fault,)] * count
        return work

    assert_linear(measure, 30)
