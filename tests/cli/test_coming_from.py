"""Every name of ours in docs/coming-from.md exists, and Routinator's keys get our names."""

import re
from dataclasses import asdict
from pathlib import Path

import click
import pytest

from rpvalidator.cli.main import COMMANDS, program
from rpvalidator.cli.routinator_config import ADVICE
from rpvalidator.cli.setting_options import serve_options, sync_options
from rpvalidator.export.formats import FORMATS
from rpvalidator.model.limits import Limits
from rpvalidator.store.connection import default_data_dir
from tests.support.outside import ROOT
from tests.support.serving import following

PAGE = (ROOT / "docs/coming-from.md").read_text().partition("## Compare the results")[0]
KEYS = {"data-dir", *(each.opts[0][2:] for each in (*sync_options(), *serve_options()))}
LIMITS = {f"limits.{name}" for name in asdict(Limits())}


def options_of(name):
    command = program.get_command(click.Context(program), name)
    return [*command.params, *program.params]


def is_command_line(words):
    names = [words[1]] if words[0] == "rpvalidator" else ["sync", "serve"]
    if not set(names) <= set(COMMANDS):
        return False
    flags = {flag for name in names for option in options_of(name) for flag in option.opts}
    line = " ".join(words)
    return (
        {word for word in words if word.startswith("-")} <= flags
        and set(re.findall(r"--export ([\w-]+):", line)) <= set(FORMATS)
        and {f"limits.{name}" for name in re.findall(r"--limit (\w+)=", line)} <= LIMITS
    )


def test_every_name_of_ours_exists(lab, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    ours = re.sub(r"(?m)^\|[^|]*|^```.*", "", PAGE)  # the first column has their names
    deployed = "".join(path.read_text() for path in (ROOT / "deploy").glob("*.service"))
    variables = {"PATH", "https_proxy", *(each.envvar for each in options_of("serve"))}
    monkeypatch.delenv("XDG_STATE_HOME")
    monkeypatch.setenv("HOME", "/home/somebody")

    with following(lab) as server:
        server.logs("serial")
        metrics = re.findall(r"# TYPE (\w+)", server.get("/metrics").text)

        def exists(name):
            if name.startswith(("rpvalidator ", "-")):
                return is_command_line(name.split())
            if name.startswith(("/etc/", "/var/")):
                return name in deployed + (ROOT / "deploy/rpvalidator.toml").read_text()
            if name.startswith("~/"):
                return default_data_dir() == Path(name).expanduser()
            if name.startswith("/"):
                path = name.replace("ASN/PREFIX", "1/10.0.0.0/8")
                return server.get(path).status_code in (200, 400)  # 400 asks for parameters
            return name.split(" = ")[0] in {*KEYS, *LIMITS, *COMMANDS, *metrics, *variables, "FILE"}

        names = set(re.findall(r"`([^`]+)`", ours))
        assert len(names) > 100
        assert sorted(name for name in names if not exists(name)) == []
        invented = ["--fresh", "rpvalidator dump", "rpvalidator keys --ta X", "--export bird1:X"]
        assert not any(map(exists, [*invented, "/log", "rpvalidator_serial", "limits.size"]))


def test_a_key_that_both_programs_have_says_how_it_differs():
    shared = KEYS & ADVICE.keys()
    assert shared == {"strict", "allow-dubious-hosts"}
    assert all(ADVICE[key].startswith("keep it. ") for key in shared)


def test_every_key_is_listed_without_a_file_and_names_only_what_exists(cli):
    listed = {each["key"]: each["advice"] for each in cli("settings", "--routinator", "-j").json}
    assert listed == ADVICE
    named = set(re.findall(r"`([^` ]+)[^`]*`", " ".join(listed.values())))
    assert named - {*KEYS, *LIMITS, *COMMANDS} == {"PATH", "https_proxy"}


@pytest.fixture
def configured(cli, tmp_path):
    def run(text):
        (tmp_path / "routinator.conf").write_text(text)
        return cli("settings", "--config", tmp_path / "routinator.conf")

    return run


def test_one_error_names_every_key(configured):
    output = configured(
        'strict = "yes"\nrepository-dir = "/x"\ntals = ["nlnetlabs-testbed"]\nretry = 600\n'
        'rrdp-proxies = ["http://a:secret@proxy.example"]\njobs = 2\n"a\\u001b\\n" = 1\n'
    )
    headline, *notes = output.err.splitlines()
    assert (output.code, output.out, "keys of Routinator's" in headline) == (2, "", True)
    assert notes == [
        "  strict: keep it. The faults that it rejects are not the same",
        "  repository-dir: use `data-dir`. Name a new directory",
        "  tals: use `tal`. It takes files, not names, and replaces the five RIRs' TALs",
        "  retry: use `rtr-retry`",
        "  rrdp-proxies: no counterpart. Set the variable `https_proxy`. SOCKS is refused",
        "  jobs: keep it",
        r"  a\x1b\n: neither program has this key",
    ]


def test_shared_keys_alone_do_not_make_a_file_routinator_s(configured):
    assert configured("strict = true\nallow-dubious-hosts = true").code == 0


def test_routinator_s_values_suit_the_keys_that_are_only_renamed(configured):
    values = {"exceptions": '["a.json"]', "disable-rsync": "true", "rrdp-fallback-time": "3600"}
    values |= {"refresh": "600", "retry": "600", "expire": "7200", "validation-threads": "4"}
    values |= {"rtr-listen": '["[::1]:3323"]', "max-ca-depth": "32", "rrdp-timeout": "600"}
    ours = {key: re.match("use `(.*?)`", ADVICE[key])[1] for key in values}
    output = configured("".join(f"{ours[key]} = {value}\n" for key, value in values.items()))
    assert output.code == 0 and "\nrtr-expire,7200," in output.out
