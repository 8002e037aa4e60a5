"""A setting reaches every place that takes settings."""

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
from rpvalidator.serve import service
from rpvalidator.sync import run
from rpvalidator.sync.settings import KEYWORDS, Settings
from tests.support.outside import ROOT

# For each keyword: its flag, a value as typed, and that value as `run_sync` takes it.
EXAMPLES = {
    "tals": ("--tal", __file__, [__file__]),
    "slurm": ("--slurm", __file__, __file__),
    "watch": ("--watch", __file__, __file__),
    "offline": ("--offline", True, True),
    "mirror": ("--mirror", str(ROOT), ROOT),
    "at": ("--at", "1971-01-01T00:00:00Z", "1971-01-01T00:00:00Z"),
    "revalidate": ("--revalidate", True, True),
    "jobs": ("--jobs", "11", 11),
    "rrdp": ("--no-rrdp", True, False),
    "rsync": ("--no-rsync", True, False),
    "rsync_fallback": ("--rsync-fallback", "2m", 120),
    "ca_bundle": ("--ca-bundle", __file__, __file__),
    "allow_dubious_hosts": ("--allow-dubious-hosts", True, True),
    "switch_keys": ("--switch-keys", True, True),
    "max_drop": ("--max-drop", "5%", 5),
    "keep_history": ("--keep-history", "2m", "2m"),
    "manifest_policy": ("--manifest-policy", "warn", "warn"),
    "strict": ("--strict", True, True),
    "tolerate": ("--tolerate", "cms.ber", ["cms.ber"]),
    "limits": ("--limit", "depth=4", {"depth": 4}),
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


@pytest.mark.parametrize("keyword", KEYWORDS)
def test_a_setting_reaches_every_place(keyword, settings_of, cli, tmp_path, monkeypatch):
    flag, text, value = EXAMPLES[keyword]
    typed = [flag] if text is True else [flag, text]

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
    undeclared = values(Settings(Path())).keys() - KEYWORDS.keys()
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
    assert inspect.signature(run_sync).parameters.keys() == {"data_dir", "reconfigure", *KEYWORDS}
    listed = (ROOT / "docs/querying.md").read_text().partition("`run_sync(data_dir, *, ")[2]
    assert set(listed.partition(")")[0].split(", ")) == KEYWORDS.keys()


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
    slow = ("rpvalidator.sync", "rpvalidator.serve", "rpvalidator.web", "cryptography")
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
