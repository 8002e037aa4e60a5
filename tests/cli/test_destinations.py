"""We replace only what we made."""

import os
import subprocess

import pytest

from rpvalidator.model.times import format_time
from tests.support.lab import PROGRAM
from tests.support.slurm import slurm_file


@pytest.fixture
def config(lab, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    monkeypatch.chdir(lab.root)
    slurm_file(lab.root / "local.json", [], [])
    (lab.root / "link").symlink_to("local.json")
    (lab.root / "routes.txt").write_text("10.0.0.0/8 => 1\n")
    path = lab.root / "c.toml"
    path.write_text('tal = "tals"\nmirror = "mirror"\nslurm = "local.json"\nwatch = "routes.txt"\n')
    return path


def test_no_export_or_output_replaces_an_input(lab, config, cli):
    assert cli("sync", "--config", config).code == 0
    inputs = [
        "local.json",
        "link",
        "routes.txt",
        "c.toml",
        "tals/test.tal",
        "tals/test.constraints",
    ]
    inputs += ["data/rpki.sqlite-wal", "data/serve.lock", next(lab.mirror.rglob("*.roa"))]
    for path in inputs:
        for command in (
            ["sync", "--config", config, f"--export=slurm:{path}"],
            ["serve", "--config", config, f"--export=slurm:{path}"],
            ["vrps", "-o", path],
            ["export", "--format=json", "-o", path],
            ["report", "-o", path],
        ):
            refused = cli(*command)
            assert (refused.code, f"writing {path} would" in refused.err) == (2, True), command
    assert cli("vrps", "-o", "data/vrps.csv").code == 0


def test_an_output_does_not_replace_the_commands_own_input(lab, config, cli):
    lab.sync()
    assert cli("validate", "--input", "routes.txt", "-o", "routes.txt").code == 2
    assert cli("inspect", "local.json", "-o", "link").code == 2
    assert cli("vrps", "--config", config, "-o", "local.json").code == 2


@pytest.mark.parametrize(
    "words",
    ["vrps -o /dev/stdout", "export -f csv -o /dev/fd/1", "export -f sqlite -o /dev/stdout"],
)
def test_standard_output_by_name_is_appended_to(lab, config, words):
    lab.sync()
    log = lab.root / "log"
    log.write_text("earlier\n")
    with log.open("a") as stream:
        command = [*PROGRAM, *words.split(), "--data-dir", lab.data_dir]
        subprocess.run(command, stdout=stream, check=True)
    assert log.read_bytes().startswith(b"earlier\n") and b"10.0.0.0/8" in log.read_bytes()


@pytest.mark.parametrize("home", ["configured", "variable", "default"])
def test_configured_exports_belong_to_the_configured_directory(lab, config, cli, monkeypatch, home):
    if home != "variable":
        monkeypatch.delenv("RPVALIDATOR_DATA_DIR")
    named = 'data-dir = "data"\n' if home == "configured" else ""
    config.write_text(f'{config.read_text()}{named}export = "bird:roas.conf"\n')
    assert cli("sync", "--config", config).code == 0
    (lab.root / "roas.conf").unlink()
    trial = cli("sync", "--config", config, "--data-dir", "elsewhere", "--quiet")
    assert (trial.code, "they belong to" in trial.err) == (0, True)
    assert not (lab.root / "roas.conf").exists()


def test_only_a_typed_export_gets_a_result_made_with_at(lab, config, cli):
    config.write_text(f'{config.read_text()}export = "bird:roas.conf"\n')
    command = "sync", "--config", config, "--at", format_time(lab.now + 5)
    assert [cli(*command).code, cli(*command, "--export=json:typed").code] == [0, 0]
    assert [os.path.exists(name) for name in ("roas.conf", "typed")] == [False, True]


@pytest.mark.parametrize("command", ["sync", "serve"])
def test_a_first_sync_in_another_users_directory_is_refused(lab, config, cli, monkeypatch, command):
    lab.data_dir.mkdir()
    if os.geteuid() == 0:
        os.chown(lab.data_dir, 65534, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    refused = cli(command, "--config", config)
    assert (refused.code, "sudo -u" in refused.err, os.listdir(lab.data_dir)) == (2, True, [])


def test_a_checklist_does_not_replace_a_file_of_its_lab(cli, tmp_path):
    plan, kept = tmp_path / "plan.toml", tmp_path / "lab/local.tal"
    plan.write_text('[[ca]]\nname = "local"\nresources = "10.0.0.0/8"\n')
    assert cli("lab", "build", plan, "--out", kept.parent).code == 0
    options = "--ca=local", "--resource=10.0.0.0/8", "--out", kept
    assert "part of the lab" in cli("lab", "sign-checklist", kept.parent, plan, *options).err
