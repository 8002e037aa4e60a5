"""Under --quiet, cron gets one mail when a problem begins, and one when it ends."""

import pytest


@pytest.fixture
def cron(lab, cli):
    lab.anchor.roa(9, "10.0.0.0/8")
    for number in (1, 2):
        lab.anchor.roa(number, f"10.{number}.0.0/16", file=f"{number}.roa")
    (lab.root / "routes.txt").write_text("10.1.0.0/16 => 1\n10.2.0.0/16 => 2\n")

    def sync(*options, quiet=True):
        lab.publish()
        options += ("--watch", lab.root / "routes.txt", "--jobs=1", *["--quiet"] * quiet)
        return cli("sync", *lab.arguments(), *options).err

    assert sync() == ""
    return sync


def test_each_invalid_route_is_told_once_and_so_is_its_recovery(lab, cron):
    lab.anchor.withdraw("1.roa")
    cron(quiet=False)  # a sync by hand does not take the news from cron
    first = cron()
    assert "critical: " in first and "10.1.0.0/16 AS1" in first
    assert cron() == ""
    lab.anchor.withdraw("2.roa")
    second = cron()
    assert ("AS2" in second, "10.1.0.0/16 AS1" in second) == (True, False)
    for number in (1, 2):
        lab.anchor.roa(number, f"10.{number}.0.0/16")
    ended = cron()
    assert (ended.count("ended: "), ended.endswith("is now ok\n"), cron()) == (2, True, "")


def test_a_rebuilt_database_is_told(lab, cron):
    for path in lab.data_dir.glob("rpki.sqlite*"):
        path.write_bytes(b"not a database" * 100)
    assert "warning: " in (mail := cron()) and "local.database-rebuilt" in mail
    assert ("ended: " in cron(), cron()) == (True, "")


def test_a_failure_is_printed_once_in_its_mail_and_its_end_is_told(lab, cron):
    (lab.root / "broken.json").write_text("{")
    assert cron("--slurm", lab.root / "broken.json").count("\n") == 1
    assert ("ended: the last sync failed" in cron(), cron()) == (True, "")
