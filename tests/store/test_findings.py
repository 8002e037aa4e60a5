"""What it costs to date findings. An upgraded database has its indexes in another order."""

from contextlib import closing

import pytest

from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.store.connection import connect
from rpvalidator.store.database import Database, migrate
from rpvalidator.store.publishing.findings import Findings
from rpvalidator.store.runs import Counts, Run
from tests.support.work import assert_linear, work_of


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_findings_that_are_found_again_keep_their_date_at_a_linear_cost(tmp_path, is_upgraded):
    def find(connection, number, count):
        run = Run(number, number, number, number, False, 0, "", "", "", 0, Counts(), ())
        findings, reason = Findings(connection, run, None), Reason.of(Rule.LOCAL_RSYNC_MISSING)
        findings.add((Finding(reason, str(n), Action.PROCEEDED), None, None) for n in range(count))
        findings.settle(number)

    def measure(count):
        path = tmp_path / str(count)
        if is_upgraded:
            with closing(connect(path, "mode=rwc")) as old:
                migrate(old, "0006")
        with Database(path) as database, database.transaction() as connection:
            find(connection, 1, count)
            _, steps = work_of(lambda: find(connection, 2, count), connection)
            dates = connection.execute("SELECT first_seen, first_run FROM findings").fetchall()
        assert dates == [(1, 1)] * count
        return (steps,)

    assert_linear(measure, 100)
