"""What is the same in every command, and in the Python API."""

import gzip

import click
import pytest

import rpvalidator
from rpvalidator.cli.main import program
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
        assert spellings.setdefault(option.opts[0], option.opts) == option.opts, command
    assert spellings["--output"] == ["--output", "-o"]


@pytest.fixture
def result(lab):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1")
    isp.roa(1, "10.0.0.0/8")
    isp.router(1)
    isp.revoke(isp.roa(2, "10.2.0.0/16"))
    return lab.validate()


@pytest.mark.parametrize(
    "line",
    [
        "vrps --asn 1 --asn 2",
        "keys --asn 1 --asn 2",
        "aspas --customer 1 --customer 2",
        "warnings --letter A --letter B",
        "objects --type roa --type cer",
        "expiring --prefix 10.0.0.0/8 --prefix 11.0.0.0/8",
        "report --repository a --repository b",
    ],
)
def test_a_second_selector_is_not_dropped_in_silence(cli, line):
    output = cli(*line.split())
    assert output.code == 2 and "given twice" in output.err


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


def test_python_takes_and_refuses_what_the_commands_do(lab, result):
    with rpvalidator.open_result(lab.data_dir) as opened:
        assert list(opened.router_keys(ski=result.keys[0].ski.hex(":"))) == result.keys
        with pytest.raises(rpvalidator.InputError, match="choose from test"):
            opened.vrps(ta="tset")
        with pytest.raises(rpvalidator.InputError, match="needs a prefix"):
            opened.vrps(more_specifics=True)
    summary = rpvalidator.run_sync(lab.data_dir, tals=lab.tals, offline=True, tolerate="cms.ber")
    assert summary.vrps == 1
