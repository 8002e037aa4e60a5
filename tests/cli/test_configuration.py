"""No setting and no file is passed over in silence."""

import json
import os
import pwd
import shutil
from pathlib import Path

import pytest

import rpvalidator
from rpvalidator.cli import system_config
from tests.support.catalogue import case, provokes
from tests.support.slurm import slurm_file


@pytest.fixture
def production(lab, cli, tmp_path, monkeypatch):
    """The system's configuration names a data directory with a result, and an export."""
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    monkeypatch.delenv("RPVALIDATOR_DATA_DIR")
    settings = {"data-dir": lab.data_dir, "tal": lab.tals, "mirror": lab.mirror}
    settings["export"] = f"json:{tmp_path}/vrps.json"
    system_config.SYSTEM_CONFIG.parent.mkdir()
    lines = (f"{key} = {json.dumps(str(value))}\n" for key, value in settings.items())
    system_config.SYSTEM_CONFIG.write_text("".join(lines))
    return tmp_path / "vrps.json"


def test_a_plain_command_falls_back_on_the_systems_configuration(production, cli):
    assert cli("status", "--format", "json").json["vrps"] == 1
    assert (cli("sync").code, production.exists()) == (0, True)


@pytest.mark.parametrize("how", ["flag", "earlier flag", "variable", "config", "own result"])
def test_a_trial_never_picks_up_productions_exports(production, lab, cli, monkeypatch, how):
    trial, command = lab.root / "state/rpvalidator", ["sync", *lab.arguments()[2:]]
    match how:
        case "flag":
            command += ["--data-dir", trial]
        case "earlier flag":
            command = ["--data-dir", trial, *command]
        case "variable":
            monkeypatch.setenv("RPVALIDATOR_DATA_DIR", str(trial))
        case "config":
            (lab.root / "trial.toml").write_text("")
            command += ["--config", lab.root / "trial.toml"]
        case "own result":
            shutil.copytree(lab.data_dir, trial)
    assert cli(*command).code == 0
    assert (production.exists(), (trial / "rpki.sqlite").exists()) == (False, True)


def test_a_trial_that_names_no_directory_is_refused(production, lab, cli):
    lab.new_anchor("local")
    refused = cli("sync", "--tal", lab.tals / "local.tal")
    assert (refused.code, "--data-dir" in refused.err, production.exists()) == (2, True, False)


def test_python_finds_the_directory_of_the_commands(production, lab, monkeypatch):
    def asns():
        with rpvalidator.open_result() as result:
            return [vrp.asn for vrp in result.vrps()]

    assert asns() == [1]
    lab.validate(
        data_dir=lab.root / "state/rpvalidator",
        slurm=(slurm_file(lab.root / "l", ["0.0.0.0/0"], []),),
    )
    assert asns() == []
    monkeypatch.setenv("RPVALIDATOR_CONFIG", str(system_config.SYSTEM_CONFIG))
    assert asns() == [1]


def test_a_plain_sync_does_not_write_in_another_users_directory(production, cli, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    refused = cli("sync")
    assert (refused.code, "sudo -u" in refused.err, production.exists()) == (2, True, False)
    assert cli("status").code == 0


def test_settings_says_where_each_came_from(production, lab, cli, monkeypatch):
    (lab.tals / "test.constraints").write_text("allow 10.0.0.0/8\n")
    slurm = slurm_file(lab.root / "local.json", [], [])
    cli("sync", "--slurm", slurm)
    monkeypatch.setenv("RPVALIDATOR_MAX_DROP", "5")
    rows = cli("settings", "--limit", "depth=9", "--format", "json").json
    config = str(system_config.SYSTEM_CONFIG)
    for name, value, source in (
        ("config", config, "default"),
        ("data-dir", str(lab.data_dir), config),
        ("export", [f"json:{production}"], config),
        ("max-drop", 5, "RPVALIDATOR_MAX_DROP"),
        ("limit", ["depth=9"], "flag"),
        ("manifest-policy", "rfc9286", "default"),
        ("http", ["127.0.0.1:8323"], "default"),
        ("tal", str(lab.tals / "test.tal"), "last run"),
        ("constraints", str(lab.tals / "test.constraints"), "last run"),
        ("slurm", str(slurm), "last run"),
        ("set-up", "keep-history 30d", "data directory"),
    ):
        assert {"name": name, "value": value, "source": source} in rows


@pytest.mark.parametrize(
    ("code", "name"),
    [
        case("local.tal-unused", "test.tal.constraints", id="constraints"),
        case("local.tal-unused", "big.tal.txt", id="tal"),
        case("local.tal-unused", "absent.constraints", id="orphan"),
        case("local.file-unused", "README"),
        case("local.file-unused", "test.tal.bak", id="backup"),
    ],
)
def test_a_file_among_the_tals_that_is_not_read(lab, cli, code, name):
    lab.anchor.roa(1, "10.0.0.0/8")
    (lab.tals / name).write_text("")
    assert lab.validate().finding(code).uri == str(lab.tals / name)
    assert cli("status", "--check").code == (code == "local.tal-unused")


def test_misnamed_constraints_beside_a_single_tal(lab):
    for name in ("test.tal.constraints", "unrelated.txt"):
        (lab.tals / name).write_text("")
    (found,) = lab.validate(tals=(lab.tals / "test.tal",)).findings
    assert found.uri == str(lab.tals / "test.tal.constraints")


@provokes("local.tal-repeated")
def test_two_tals_with_one_key(lab):
    shutil.copy(lab.tals / "test.tal", lab.tals / "twin.tal")
    message = lab.validate().finding("local.tal-repeated").message
    assert "test.tal and" in message and message.endswith("twin.tal")


def test_an_unreadable_tal_directory_is_not_called_empty(lab, cli, monkeypatch):
    def refuse(path):  # root can read any directory
        raise PermissionError(13, "Permission denied")

    lab.publish()
    monkeypatch.setattr(Path, "iterdir", refuse)
    failed = cli("sync", *lab.arguments())
    assert failed.code == 2
    assert f"cannot read the TAL directory {lab.tals}: Permission denied" in failed.err


def test_a_user_without_a_home(lab, cli, monkeypatch):
    def unknown(uid):
        raise KeyError(uid)

    lab.publish()
    monkeypatch.setattr(pwd, "getpwuid", unknown)
    for name in ("HOME", "XDG_STATE_HOME", "RPVALIDATOR_DATA_DIR"):
        monkeypatch.delenv(name, raising=False)
    assert cli("sync", *lab.arguments()).code == 0
    assert cli("sync", *lab.arguments(), "--export", "json:~/vrps.json").code == 2
    failed = cli("status")
    assert (failed.code, "no home directory" in failed.err) == (2, True)


@pytest.mark.parametrize(("key", "offered"), [("log-level", None), ("max-drops", "max-drop")])
def test_only_a_near_key_is_offered(cli, tmp_path, key, offered):
    (tmp_path / "c.toml").write_text(f"{key} = 1\n")
    message = cli("status", "--config", tmp_path / "c.toml").err
    assert (f"did you mean {offered!r}" in message) if offered else "did you mean" not in message
