"""A setting is declared once, and reaches every place that takes settings."""

import ast
import inspect
import json
import subprocess
import sys
from dataclasses import fields
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from rpvalidator import InputError, run_sync
from rpvalidator.cli import serve, sync
from rpvalidator.model.policy import Policy
from rpvalidator.server import service
from rpvalidator.sync import run
from rpvalidator.sync.settings import SETTINGS_BY_KEYWORD, Settings
from tests.support.outside import ROOT

# For each word that --help shows after a flag: a value as typed, and as `run_sync` takes it.
EXAMPLES = {
    "": ("warn", "warn"),
    "CODE": ("cms.ber", ["cms.ber"]),
    "DIR": (str(ROOT), ROOT),
    "DURATION": ("2m", 120),
    "FILE": (__file__, __file__),
    "FILE_OR_DIR": (__file__, [__file__]),
    "N": ("11", 11),
    "NAME=N": ("depth=4", {"depth": 4}),
    "PERCENT": ("5%", 5),
    "TIME": ("1971-01-01T00:00:00Z", "1971-01-01T00:00:00Z"),
}


class Started(Exception):
    """Stops a sync or a server before it does anything, and carries its settings."""


@pytest.fixture
def settings_of(monkeypatch):
    def stop(settings, *_):
        raise Started(settings)

    def settings_of(function, *arguments, **keywords):
        with pytest.raises(Started) as started:
            function(*arguments, **keywords)
        return started.value.args[0]

    monkeypatch.setattr(run, "synchronise", stop)
    monkeypatch.setattr(sync, "synchronise", stop)
    monkeypatch.setattr(service, "serve", stop)
    monkeypatch.setattr(serve, "start_logging", lambda quiet: None)
    return settings_of


def values(settings):
    held = {each.name: getattr(settings, each.name) for each in fields(Settings)}
    policy = held.pop("policy")
    return held | {each.name: getattr(policy, each.name) for each in fields(Policy)}


@pytest.mark.parametrize("keyword", SETTINGS_BY_KEYWORD)
def test_a_setting_reaches_every_place(keyword, settings_of, cli, tmp_path, monkeypatch):
    declared = SETTINGS_BY_KEYWORD[keyword]
    flags, _, metavar = declared.flag.partition(" ")
    flag, is_switch = flags.split("/")[0], "/" in flags
    text, value = (True, not declared.default) if is_switch else EXAMPLES[metavar]
    typed = [flag] if is_switch else [flag, text]

    assert inspect.signature(run_sync).parameters[keyword].default == declared.default
    expected, usual = settings_of(run_sync, **{keyword: value}), values(settings_of(run_sync))
    assert sum(usual[name] != held for name, held in values(expected).items()) == 1

    assert settings_of(cli, "sync", *typed) == expected
    assert settings_of(cli, "sync", *settings_of(cli, "serve", *typed).sync_arguments) == expected
    (tmp_path / "c.toml").write_text(f"{flag[2:]} = {json.dumps(text)}")
    assert settings_of(cli, "sync", "--config", tmp_path / "c.toml") == expected
    monkeypatch.setenv("RPVALIDATOR_" + flag[2:].upper().replace("-", "_"), str(text))
    assert settings_of(cli, "sync") == expected


def test_the_defaults_are_the_same_everywhere(settings_of, cli):
    settings = settings_of(cli, "sync")
    assert settings == settings_of(run_sync) == Settings(settings.data_dir)


def test_no_field_is_left_undeclared():
    undeclared = values(Settings(Path())).keys() - SETTINGS_BY_KEYWORD.keys()
    under_another_keyword = {"manifests", "history"}
    assert undeclared - under_another_keyword == {
        "data_dir",
        "accept_drop",
        "reconfigure",
        "interval",
        "configured",
        "constraints",
    }


def test_the_manual_lists_every_keyword():
    listed = (ROOT / "docs/querying.md").read_text().partition("`run_sync(data_dir, *, ")[2]
    assert set(listed.partition(")")[0].split(", ")) == SETTINGS_BY_KEYWORD.keys()


@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({"tal": "x"}, TypeError),
        ({"accept_drop": True}, TypeError),
        ({"manifest_policy": "lax"}, InputError),
        ({"at": "noon"}, InputError),
        ({"jobs": 0}, InputError),
        ({"limits": {"dept": 1}}, InputError),
        ({"keep_history": -1}, InputError),
    ],
)
def test_run_sync_refuses(settings_of, keywords, error):
    with pytest.raises(error):
        run_sync(**keywords)


def test_a_query_does_not_import_the_settings():
    script = "import sys, rpvalidator.cli.main, rpvalidator.cli.vrps; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    slow = ("rpvalidator.sync", "rpvalidator.server", "cryptography")
    assert [name for name in loaded if name.startswith(slow)] == []


def test_the_commands_have_no_import_cycle():
    imports = {}
    for path in (ROOT / "rpvalidator/cli").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imports[module] = {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
        }
    TopologicalSorter(imports).prepare()
