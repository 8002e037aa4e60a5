import random
import sqlite3
from pathlib import Path

import pytest

from rpvalidator.store import packing
from rpvalidator.store.database import Database
from rpvalidator.store.packing import pack

SLICE = 256 << 10


@pytest.fixture
def driver(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "_PAGES_WORTH_PACKING", 0)
    monkeypatch.setattr(packing, "_SLICE_BYTES", SLICE)
    with Database(tmp_path / "rpki.sqlite") as database:
        database.driver.executescript(
            "PRAGMA synchronous = OFF; INSERT INTO repositories "
            "(transport, uri, held_version, health, file_count, byte_count, used_at) "
            "VALUES ('', '', 0, 0, 0, 0, 0)"
        )
        yield database.driver


def one(driver, query):
    return driver.execute(query).fetchone()[0]


def replace_files(driver, chance, gone, added):
    driver.execute("BEGIN")
    ids = driver.execute("SELECT id FROM files").fetchall()
    driver.executemany("DELETE FROM files WHERE id = ?", chance.sample(ids, gone))
    sizes = chance.choices([500, 1900, 2300, 40_000], [30, 100, 100, 1], k=added)
    driver.executemany(
        "INSERT INTO files (directory_id, retired, name, sha256, content) VALUES (?,0,?,?,?)",
        [
            (chance.randrange(999), "x.roa", chance.randbytes(32), chance.randbytes(n))
            for n in sizes
        ],
    )
    driver.execute("UPDATE repositories SET byte_count = (SELECT sum(length(content)) FROM files)")
    driver.execute("COMMIT")


def logged_by_packing(driver):
    driver.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    pack(driver)
    return Path(driver.execute("PRAGMA database_list").fetchone()[2] + "-wal").stat().st_size


@pytest.fixture(params=[0, 2**33])
def with_holes(driver, request):
    """Gives the number of pages before there were any."""
    driver.execute("INSERT INTO sqlite_sequence VALUES ('files', ?)", (request.param,))
    replace_files(driver, random.Random(0), 0, 3000)
    pack(driver)
    fresh = one(driver, "PRAGMA page_count")
    replace_files(driver, random.Random(1), 1200, 1200)
    return fresh


def test_holes_are_closed_in_small_steps_and_every_file_stays(driver, with_holes):
    everything = "SELECT * FROM files ORDER BY id"
    before = driver.execute(everything).fetchall()
    assert one(driver, "PRAGMA page_count") > 1.2 * with_holes
    logged = [logged_by_packing(driver) for _ in range(40)]
    assert max(logged) < 6 * SLICE and logged[-5:] == [0] * 5
    assert one(driver, "PRAGMA page_count") < 1.12 * with_holes
    assert driver.execute(everything).fetchall() == before
    assert one(driver, "PRAGMA integrity_check") == "ok"


def test_a_failure_is_raised_and_loses_nothing(driver, with_holes):
    before = driver.execute("SELECT * FROM files").fetchall()
    driver.execute(
        "CREATE TEMP TRIGGER failing BEFORE DELETE ON files BEGIN SELECT raise(FAIL, 'full'); END"
    )
    with pytest.raises(sqlite3.Error, match="full"):
        for _ in range(40):
            pack(driver)
    assert not driver.in_transaction
    assert driver.execute("SELECT * FROM files").fetchall() == before


def test_the_disk_stays_bounded_under_churn(driver):
    chance, pages = random.Random(2), []
    replace_files(driver, chance, 0, 3000)
    for _ in range(200):
        pack(driver)
        pages.append(one(driver, "PRAGMA page_count"))
        replace_files(driver, chance, 30, 30)
    assert max(pages) < 1.3 * pages[0]
