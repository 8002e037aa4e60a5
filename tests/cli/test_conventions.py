"""What is the same in every command, and in the Python API."""

import gzip
import pkgutil
import re
import subprocess
import sys
from importlib import import_module

import click
import pytest

import rpvalidator
from rpvalidator.cli.main import COMMANDS, program
from rpvalidator.model.uri import host_named


def options_below(command):
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from options_below(command.get_command(context, name))
    yield from ((command.name, each) for each in command.params if isinstance(each, click.Option))


def test_every_option_is_explained_and_has_the_same_short_form_everywhere():
    spellings = {}
    for command, option in options_below(program):
        assert option.help or option.hidden, f"{command} {option.opts[0]}"
        short = [flag for flag in option.opts if len(flag) == 2]
        assert spellings.setdefault(option.opts[0], short) == short, command
    assert (spellings["--output"], spellings["--format"]) == (["-o"], ["-f"])


def test_help_lists_every_command_once_under_a_task(cli):
    modules = pkgutil.iter_modules(rpvalidator.cli.__path__, "rpvalidator.cli.")
    commands = (getattr(import_module(each.name), "command", None) for each in modules)
    assert sorted(COMMANDS) == sorted(each.name for each in commands if each)
    tasks = cli("--help").out.partition("\nEveryday:\n")[2]
    assert tuple(re.findall(r"(?m)^  (\S+)", tasks)) == COMMANDS and "..." not in tasks


def test_a_short_option_has_one_meaning_and_is_never_missing():
    meanings = {"-j": {"--json"}, "-a": {"--asn"}, "-p": {"--prefix"}}
    meanings |= {"-f": {"--format"}, "-i": {"--input"}, "-o": {"--output"}, "-v": {"--verbose"}}
    options = list(options_below(program))
    for command, option in options:
        for short, names in meanings.items():
            assert (short in option.opts) == bool(names & set(option.opts)), command
    with_json = [name for name, each in options if "json" in getattr(each.type, "choices", ())]
    assert with_json == [name for name, each in options if "-j" in each.opts]


def test_whatever_has_a_format_can_be_saved():
    def commands_with(flag):
        return {command for command, option in options_below(program) if flag in option.opts}

    assert commands_with("--format") == commands_with("--output")


def test_the_short_form_of_version(cli):
    assert cli("-V").out == cli("--version").out == f"rpvalidator {rpvalidator.__version__}\n"


@pytest.fixture
def result(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1")
    isp.roa(1, "10.0.0.0/8")
    isp.router(1)
    isp.revoke(isp.roa(2, "10.2.0.0/16"))
    return lab.validate()


def test_j_is_format_json(result, cli, monkeypatch):
    monkeypatch.setenv("RPVALIDATOR_FORMAT", "csv")
    for line in ("vrps", "warnings", "settings", "export", "verify-path 1 2 --from customer"):
        assert cli(*line.split(), "-j").json == cli(*line.split(), "-f", "json").json, line
    assert cli("explain", "AS1", "-j").json["present"]


def test_a_and_p_select_aspas_and_watched_routes(lab, cli):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1-AS2")
    isp.aspa(1, 3)
    isp.aspa(2, 3)
    isp.roa(1, "10.1.0.0/16")
    routes = lab.root / "routes.txt"
    routes.write_text("10.1.0.0/16 => AS1\n10.2.0.0/16 => AS2\n")
    lab.validate(watch=(routes,))
    assert [each["customer_asid"] for each in cli("aspas", "-ja2").json] == [2]
    for line, asns in (("-a2", [2]), ("-p10.1.1.1", [1]), ("-p10.0.0.0/8 -a1", [1])):
        assert [each["asn"] for each in cli("watch", "-j", *line.split()).json] == asns


def test_a_and_p_select_the_same_in_export_as_in_vrps(result, cli):
    for line in ("-p 10.1.1.1", "-a1 -p 11.0.0.0/8", "-a2 -p 10.0.0.0/8", "-p 0.0.0.0/0"):
        assert cli("export", "-f", "csv", *line.split()) == cli("vrps", *line.split()), line
    assert "AS1," in cli("export", "-f", "csv", "--select-asn=2", "--select-prefix=10.0.0.0/8").out
    assert cli("export", "-f", "csv", "-a1", "--select-prefix=10.0.0.0/8").code == 2


def test_vrps_says_when_it_leaves_out_more_specifics(result, cli):
    wide = cli("vrps", "-j", "-p", "0.0.0.0/0")
    assert (wide.code, wide.json) == (0, []) and "add --more-specifics" in wide.err
    for line in ("--more-specifics", "-a 2", "-p 10.0.0.0/8"):
        assert cli("vrps", "-p", "0.0.0.0/0", *line.split()).err == ""


def test_states_have_colour_only_on_a_terminal_that_wants_it(result, cli, monkeypatch, tmp_path):
    monkeypatch.delenv("NO_COLOR", raising=False)
    monkeypatch.setenv("TERM", "xterm")
    plain = cli("objects", "-f", "table").out
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert click.unstyle(cli("objects").out) == plain
    for line, word, colour in (
        ("status", "OK", "green"),
        ("validate 10.0.0.0/8 2", "invalid", "red"),
        ("validate 11.0.0.0/8 2", "not-found", "yellow"),
        ("warnings", "error", "red"),
    ):
        assert click.style(word, fg=colour) in cli(*line.split()).out
    cli("objects", "-f", "table", "-o", tmp_path / "saved")
    assert (tmp_path / "saved").read_text() == plain
    assert "\x1b" not in cli("objects", "-f", "csv").out + cli("status", "--check").out
    monkeypatch.setenv("NO_COLOR", "1")
    assert cli("objects").out == plain


def test_a_second_addressee_is_not_dropped_in_silence(cli):
    output = cli("report", "--repository", "a", "--repository", "b")
    assert output.code == 2 and "given twice" in output.err


def test_output_gets_what_would_be_printed(lab, result, cli, tmp_path):
    saved = tmp_path / "saved"
    for line in (
        *("vrps", "vrps -f json", "keys -f table", "aspas", "warnings -f table", "objects"),
        *("history", "diff", "watch", "settings", "expiring --within 999d", "explain AS1"),
        *(
            "verify-path 1 2 --from customer",
            "validate 10.0.0.0/8 1",
            f"inspect {lab.tals}/test.tal",
        ),
    ):
        printed, quiet = cli(*line.split()), cli(*line.split(), "-o", saved)
        assert (quiet.code, quiet.out, saved.read_text()) == (0, "", printed.out), line
    assert cli("status", "--check", "-o", saved).code == cli("status", "--check").code
    assert saved.read_text().startswith("RPKI ")


def test_output_is_replaced_whole_or_not_at_all(lab, result, cli, tmp_path, monkeypatch):
    saved = tmp_path / "saved"
    saved.write_text("old")
    assert cli("vrps", "--ta", "none", "-o", saved).code == 2
    assert cli("inspect", tmp_path / "absent", "-o", saved).code == 2
    assert "destroy the cache" in cli("vrps", "-o", lab.data_dir / "rpki.sqlite").err
    as_csv = cli("vrps").out
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    with saved.open() as reader:
        assert cli("vrps", "-o", saved).code == 0
        assert reader.read() == "old"
    assert saved.read_text() == as_csv != cli("vrps", "-o", "-").out


def test_a_repository_is_named_alike_to_warnings_and_report(result, cli):
    for name in ("127.0.0.1", "127.0.0.1:9", " rsync://127.0.0.1:9/main/"):
        (found,) = cli("warnings", "--repository", name, "--format", "json").json
        assert found["code"] in cli("report", "--repository", name).out
    assert {host_named(each) for each in ("2001:DB8::1", "[2001:db8::1]:873")} == {"2001:db8::1"}


def test_choices_are_read_in_any_case(lab, result, cli, tmp_path):
    typed = "--manifest-policy", "WARN", "--export", f"CSV:{tmp_path / 'out'}"
    assert cli("sync", *lab.arguments(), *typed).code == 0
    assert (tmp_path / "out").read_text() == cli("export", "--format", "CSV").out


def test_diff_reads_a_file_however_it_was_saved(result, cli, tmp_path):
    text = "sep=;\r\nASN;IP Prefix;Max Length;Trust Anchor\r\nAS3;10.3.0.0/16;16;caf\xe9\r\n"
    (tmp_path / "theirs").write_bytes(gzip.compress(text.encode("cp1252")))
    found = cli("diff", "--against", tmp_path / "theirs", "--format", "json").json
    assert [(each["change"], each["asn"]) for each in found] == [
        ("only-ours", 1),
        ("only-theirs", 3),
    ]


def test_diff_names_what_is_wrong_with_a_file_that_has_only_a_separator(result, cli, tmp_path):
    (tmp_path / "theirs").write_text("sep=;")
    output = cli("diff", "--against", tmp_path / "theirs")
    assert (output.code, "nor CSV headed ASN" in output.err) == (2, True)


@pytest.mark.parametrize("typed", ["5%\r", "5\t%", " 5 % "])
def test_white_space_around_a_percentage_changes_nothing(cli, typed):
    clean = cli("settings", "--max-drop", "5")
    assert (clean.code, cli("settings", "--max-drop", typed).out) == (0, clean.out)


def test_python_takes_and_refuses_what_the_commands_do(lab, result):
    with rpvalidator.open_result(lab.data_dir) as opened:
        assert list(opened.router_keys(ski=result.keys[0].ski.hex(":"))) == result.keys
        with pytest.raises(rpvalidator.InputError, match="choose from test"):
            opened.vrps(ta="tset")
        with pytest.raises(rpvalidator.InputError, match="needs a prefix"):
            opened.vrps(more_specifics=True)
    summary = rpvalidator.run_sync(lab.data_dir, tals=lab.tals, offline=True, tolerate="cms.ber")
    assert summary.vrps == 1


def test_a_signal_that_comes_within_a_finalizer_still_ends_the_program():
    script = """
import signal, time
from rpvalidator.cli import main
class Finalized:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
def run():
    Finalized()
    time.sleep(30)
main.run = run
main.main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (done.returncode, done.stderr) == (143, b"")
