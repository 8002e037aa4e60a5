"""One forgotten flag never replaces a data directory's result, or deletes its record."""

import shutil

import pytest

from rpvalidator import InputError, run_sync
from rpvalidator.model.times import DAY, HOUR, MINUTE
from rpvalidator.sync import tal_files
from tests.support.slurm import slurm_file


@pytest.fixture
def sync(lab, cli, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    monkeypatch.chdir(lab.root)
    slurm_file(lab.root / "local.json", [], ["192.0.2.0/24"])
    (lab.root / "routes.txt").write_text("10.0.0.0/8 => 1\n")
    return lambda words="": cli("sync", *lab.arguments(), "--jobs=1", *words.split())


@pytest.fixture
def usual(lab, sync):
    """A guarded sync on the lab's clock."""
    return lambda **options: lab.sync(**{"reconfigure": False, "jobs": 1} | options)


@pytest.mark.parametrize(
    ("given", "instead"),
    [
        ("--slurm {}/local.json", ""),
        ("--watch {}/routes.txt", ""),
        ("--keep-history 400d", ""),
        ("--keep-history 30d", "--keep-history 1d"),
        ("--max-drop 5", ""),
        ("--max-drop 5", "--max-drop 50"),
        ("--manifest-policy warn", ""),
        ("--strict", ""),
        ("--switch-keys", ""),
        ("--tolerate cms.ber", ""),
        ("--limit depth=9", "--limit depth=8"),
    ],
)
def test_a_run_that_leaves_out_a_setting_is_refused(lab, sync, cli, given, instead):
    given = given.format(lab.root)
    assert sync(given).code == 0
    before = cli("history", "--format=json").out
    refused = sync(instead)
    assert (refused.code, refused.err.count("\n")) == (2, 1)
    assert all(words in refused.err for words in (given, "Repeat", "--reconfigure"))
    assert (cli("history", "--format=json").out, cli("status", "--check").code) == (before, 0)
    assert [sync(f"{instead} --reconfigure").code, sync(instead).code] == [0, 0]


def test_the_refusal_comes_before_any_fetch(lab, server, sync):
    sync("--slurm local.json")
    server.requests.clear()
    assert (sync().code, server.requests) == (2, [])


def test_how_a_run_fetches_or_exports_is_no_part_of_the_set_up(sync):
    assert sync("--export json:out --limit silence_seconds=9 --rsync-fallback 0").code == 0
    assert sync().code == 0


def test_a_first_run_that_fails_sets_nothing_up(lab, sync):
    (lab.root / "empty").mkdir()
    assert [sync("--strict --mirror empty").code, sync().code] == [1, 0]


@pytest.mark.parametrize(
    "trial", ["--slurm local.json", "--max-drop 1", "--keep-history 9000d", "--strict"]
)
def test_a_trial_ends_with_the_next_usual_run(sync, trial):
    assert [sync(f"--max-drop 5 {words}").code for words in ("", trial, trial, "")] == [0] * 4
    assert sync().code == 2


def test_a_real_fall_is_held_even_as_a_trial_ends(lab, usual):
    lab.anchor.roa(2, "11.0.0.0/8", file="2.roa")
    lab.publish()
    usual(max_drop=5)
    usual(max_drop=5, slurm=(lab.root / "local.json",))
    lab.anchor.withdraw("2.roa")
    lab.publish()
    with pytest.raises(Exception, match="would fall from 3 to 1"):
        usual(max_drop=5)


@pytest.mark.parametrize("tried", [{"max_drop": 5}, {"history": 90 * DAY}])
def test_a_setting_joins_once_runs_have_kept_giving_it_for_an_hour(lab, usual, tried):
    usual()
    for pause, options in ((0, tried), (50 * MINUTE, tried), (HOUR, {}), (0, tried), (HOUR, tried)):
        lab.wait(pause)
        usual(**options)
    with pytest.raises(InputError, match="leaves out"):
        usual()


def test_an_edit_of_the_configuration_that_gave_a_setting_is_deliberate(lab, sync):
    config, other = lab.root / "c.toml", lab.root / "other.toml"
    config.write_text('slurm = "local.json"\nkeep-history = "400d"\n')
    other.write_text(config.read_text())
    assert [sync("--config c.toml --strict").code, sync("--config other.toml --strict").code] == [
        0,
        0,
    ]
    for each in (config, other):
        each.write_text('keep-history = "90d"\n')
    assert sync("--config other.toml --strict").code == 2
    assert sync("--config c.toml --strict --keep-history 1d").code == 2
    assert sync("--config c.toml").err.count("--strict") == 1
    assert sync("--config c.toml --strict").code == 0
    assert "--keep-history 90d" in sync("--strict").err


def test_a_setting_that_moves_from_the_configuration_to_a_flag_stays(lab, sync):
    (lab.root / "c.toml").write_text('slurm = "local.json"\n')
    sync("--config c.toml")
    (lab.root / "c.toml").write_text("")
    assert [sync("--config c.toml --slurm local.json").code, sync("--config c.toml").code] == [0, 2]


def test_a_flag_by_hand_does_not_take_a_setting_from_the_configuration(lab, sync):
    (lab.root / "c.toml").write_text('slurm = "local.json"\n')
    assert [sync("--config c.toml").code, sync("--config c.toml --slurm local.json").code] == [0, 0]
    (lab.root / "c.toml").write_text("")
    assert sync("--config c.toml").code == 0


def test_a_file_that_moves_is_not_lost(lab, sync):
    sync("--slurm local.json --watch routes.txt")
    lab.tals = lab.tals.rename(lab.root / "moved")
    (lab.root / "routes.txt").rename("ours.txt")
    (lab.root / "local.json").unlink()
    slurm_file(lab.root / "edited.json", [], [])
    assert sync("--slurm edited.json --watch ours.txt").code == 0
    assert "edited.json" in sync("--watch ours.txt").err


def test_a_trial_with_a_copy_does_not_displace_the_file(lab, sync):
    sync("--slurm local.json")
    slurm_file(lab.root / "other.json", [], [])
    assert sync("--slurm other.json").code == 2
    shutil.copy("local.json", "copy.json")
    assert sync("--slurm copy.json").code == 0
    slurm_file(lab.root / "copy.json", [], ["198.51.100.0/24"])
    assert [sync("--slurm copy.json").code, sync("--slurm local.json").code] == [0, 0]


@pytest.mark.parametrize("change", ["gone", "another key", "another name", "constraints"])
def test_a_tal_is_known_by_its_name_and_key(lab, sync, change):
    lab.new_anchor("other")
    lab.publish()
    (lab.tals / "test.constraints").write_text("allow 10.0.0.0/8\n")
    assert sync().code == 0
    match change:
        case "gone":
            (lab.tals / "other.tal").unlink()
        case "another key":
            lab.new_anchor("other", lab.new_repository("elsewhere"))
        case "another name":
            (lab.tals / "other.tal").rename(lab.tals / "third.tal")
        case "constraints":
            (lab.tals / "test.constraints").unlink()
    refused = sync()
    assert refused.code == 2
    assert ("test.constraints" if change == "constraints" else "the TAL other") in refused.err


def test_the_bundled_tals_may_change_but_a_lab_does_not_replace_them(lab, usual, monkeypatch):
    monkeypatch.setattr(tal_files, "bundled", lambda name: lab.tals)
    usual(tals=())
    lab.new_anchor("local")
    lab.publish()
    with pytest.raises(InputError, match="the TAL test"):
        usual(tals=(lab.tals / "local.tal",))
    (lab.tals / "test.tal").unlink()
    assert [each.name for each in usual(tals=()).summary.run.trust_anchors] == ["local"]


def test_run_sync_is_held_to_the_set_up(lab, sync):
    sync("--slurm local.json")
    with pytest.raises(InputError, match=r"local\.json"):
        run_sync(tals=lab.tals, mirror=lab.mirror)
    assert run_sync(tals=lab.tals, mirror=lab.mirror, reconfigure=True).vrps == 1


def test_serve_is_refused_before_it_listens(lab, sync, cli):
    sync("--slurm local.json")
    refused = cli("serve", *lab.arguments(), "--rtr=127.0.0.1:0", "--http=127.0.0.1:0")
    assert (refused.code, "local.json" in refused.err, "RTR" in refused.err) == (2, True, False)
