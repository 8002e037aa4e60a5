"""When the database is vacuumed, and that it costs no result."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from rpvalidator.store import vacuum
from rpvalidator.store.connection import Connection

BALLAST = 5_000_000


@pytest.fixture
def vacuums(lab, monkeypatch):
    """Each VACUUM, on a database that has a table of ballast."""
    lab.ca("isp", "10.0.0.0/8").roa(1, "10.0.0.0/8")
    lab.validate()
    execute(lab, f"CREATE TABLE ballast AS SELECT zeroblob({BALLAST})")
    begun = []

    def noting(connection, statement, *values):
        if statement == "VACUUM":
            begun.append(statement)
        return sqlite3.Connection.execute(connection, statement, *values)

    monkeypatch.setattr(Connection, "execute", noting)
    monkeypatch.setattr(vacuum, "_LEAST_SAVING", 2)
    return begun


def execute(lab, statement):
    with closing(sqlite3.connect(lab.data_dir / "rpki.sqlite")) as connection, connection:
        connection.execute(statement)


def size(lab):
    return (lab.data_dir / "rpki.sqlite").stat().st_size


def test_space_is_given_back(lab, vacuums):
    execute(lab, "DROP TABLE ballast")
    assert size(lab) > BALLAST
    assert [lab.sync().asns for _ in range(2)] == [{1}, {1}]
    assert size(lab) < BALLAST / 2 and len(vacuums) == 1


def test_a_database_that_stays_large_is_vacuumed_once(lab, vacuums):
    lab.sync(), lab.sync()
    assert size(lab) > BALLAST and len(vacuums) == 1


def test_it_waits_for_room(lab, vacuums, monkeypatch):
    usage = shutil.disk_usage(lab.data_dir)._replace(free=BALLAST)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: usage)
        assert (lab.sync().asns, vacuums) == ({1}, [])
    assert (lab.sync().asns, len(vacuums)) == ({1}, 1)


def test_a_failure_fails_no_sync_and_is_not_repeated(lab, vacuums, monkeypatch):
    def failing(connection, statement, *values, noting=Connection.execute):
        if statement != "VACUUM":
            return noting(connection, statement, *values)
        with closing(noting(connection, "SELECT * FROM files")):  # SQLite then refuses
            return noting(connection, statement)

    execute(lab, "DROP TABLE ballast")
    monkeypatch.setattr(Connection, "execute", failing)
    assert [lab.sync().codes for _ in range(2)] == [set(), set()]
    assert size(lab) > BALLAST and len(vacuums) == 1
