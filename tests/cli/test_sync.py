import json
import os
import pty
import shlex
import stat
import subprocess
from contextlib import suppress

import pytest

from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import format_time
from tests.support.lab import PROGRAM, read_result


@pytest.fixture
def ready(lab):
    lab.ca("isp").roa(1, "10.0.0.0/8")
    broken = lab.ca("broken")
    broken.roa(2, "11.0.0.0/8")
    publish_with_warning(broken, "B")
    lab.publish()
    return lab.arguments()


def test_other_peoples_faults_are_one_line_and_exit_0(ready, cli):
    output = cli("sync", *ready)
    assert (output.code, output.out, output.err.count("\n")) == (0, "", 1)
    assert output.err.startswith("Published 1 VRP,")
    assert cli("sync", *ready, "--quiet").err == ""


def test_an_unusable_anchor_is_exit_3_even_when_quiet(lab, ready, cli):
    publish_with_warning(lab.new_anchor("second"), "B")
    lab.publish()
    output = cli("sync", *ready, "--quiet")
    assert (output.code, "unusable trust anchors: second" in output.err) == (3, True)
    assert cli("status", "--check").code == 1


def test_at_needs_a_data_directory_of_its_own(lab, ready, cli):
    at = format_time(lab.now + 5)
    assert cli("sync", *ready, "--at", at).code == cli("sync", *ready).code == 0
    refused = cli("sync", *ready, "--at", at)
    assert (refused.code, "real clock" in refused.err) == (2, True)


def test_exports_replace_files_and_keep_their_mode(lab, ready, cli):
    target, link = lab.root / "vrps.json", lab.root / "link"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    (lab.root / ".vrps.json.0123abcd.part").write_text("left by a kill")
    with target.open() as reader:
        assert (
            cli("sync", *ready, "--export", f"json:{link}", "--export", f"csv:{lab.root}/c").code
            == 0
        )
        assert reader.read() == "old"
    assert (len(json.loads(link.read_text())["roas"]), stat.S_IMODE(target.stat().st_mode)) == (
        1,
        0o640,
    )
    assert ((lab.root / "c").read_text(), list(lab.root.glob(".*"))) == (cli("vrps").out, [])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("sync --tal absent.tal", "cannot read the TAL"),
        ("sync --mirror absent", "not a directory"),
        ("sync --offline --mirror .", "exclude each other"),
        ("sync --offline --at noon", "write it like"),
        ("sync --offline --tolerate path.signature", "cannot be tolerated"),
        ("sync --offline --limit dept=3", "did you mean 'depth'"),
        ("sync --offline --export yaml:out", "FORMAT:PATH"),
        ("sync --offline --export json:absent/out", "does not exist"),
        ("sync --offline --export sqlite:data/rpki.sqlite", "destroy the cache"),
        ("sync --offline --ca-bundle absent.pem", "does not exist"),
        ("vrps --asn ASX", "not an AS number"),
        ("vrps --prefix 10.0.0.1/8", "did you mean 10.0.0.0/8"),
        ("vrps --more-specifics", "needs --prefix"),
        ("keys --ski 12", "40 hexadecimal digits"),
        ("warnings --code path.revokd", "did you mean 'path.revoked'"),
        ("vprs", "did you mean 'vrps'"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(cli, monkeypatch, tmp_path, arguments, words):
    monkeypatch.chdir(tmp_path)
    output = cli(*arguments.split())
    assert (output.code, output.err.count("\n"), words in output.err) == (2, 1, True), output.err


CONFIG = (
    '# Settings\ntal = "tals"  \nmirror = "mirror"\nmanifest_policy = "warn"\n[limits]\ndepth = 4\n'
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_configuration_however_it_was_saved(lab, ready, cli, encoding, newline):
    (lab.root / "c.toml").write_bytes(CONFIG.replace("\n", newline).encode(encoding))
    assert cli("sync", "--config", lab.root / "c.toml").code == 0
    assert read_result(lab.data_dir).asns == {1, 2}


def test_a_flag_beats_a_variable_which_beats_the_file(lab, ready, cli, monkeypatch):
    (lab.root / "c.toml").write_text('data-dir = "elsewhere"\n' + CONFIG)
    monkeypatch.setenv("RPVALIDATOR_MANIFEST_POLICY", "rfc9286")
    cli("--config", lab.root / "c.toml", "sync")
    assert read_result(lab.data_dir).asns == {1}
    monkeypatch.delenv("RPVALIDATOR_DATA_DIR")
    cli("sync", "--config", lab.root / "c.toml", "--manifest-policy", "warn")
    assert read_result(lab.root / "elsewhere").asns == {1, 2}
    monkeypatch.setenv("RPVALIDATOR_CONFIG", str(lab.root / "c.toml"))
    assert (
        cli("vrps").out.count("AS2"),
        cli("--data-dir", lab.data_dir, "vrps").out.count("AS2"),
    ) == (1, 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('manifest-polcy = "warn"', "did you mean 'manifest-policy'"),
        ('strict = "yes"', "true or false"),
        ("jobs = 0", "c.toml: jobs"),
        ("mirror = [1]", "a single string"),
        ("jobs = ", "line 1"),
    ],
)
def test_a_broken_configuration_says_where(cli, tmp_path, text, words):
    (tmp_path / "c.toml").write_text(text + "\n")
    output = cli("sync", "--offline", "--config", tmp_path / "c.toml")
    assert (output.code, words in output.err) == (2, True), output.err


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    shown, environment = b"", os.environ | {"TERM": "xterm"}
    with subprocess.Popen([*PROGRAM, *arguments], stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    return shown.decode()


def test_a_terminal_gets_progress_bars_and_tables(lab, ready):
    assert "Publication points" in on_a_terminal("sync", *ready)
    assert on_a_terminal("vrps", "--data-dir", lab.data_dir).split()[:2] == ["ASN", "PREFIX"]


def test_the_demo_and_the_commands_it_suggests(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:9")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    output = cli("demo")
    assert (output.code, (tmp_path / "data").exists()) == (0, False)
    assert [line[8] for line in output.out.splitlines() if line.startswith("warning ")] == list(
        "ABCDEFG"
    )
    suggested = [
        shlex.split(line)[1:] for line in output.out.splitlines() if line.startswith("rpvalidator ")
    ]
    results = [cli(*command) for command in suggested]
    assert [result.code for result in results] == [0] * 5
    assert results[-1].err.startswith("Published 7 VRPs")  # B gains one; C and D lose theirs


def test_the_demo_can_be_repeated_in_its_directory(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "")
    assert [cli("demo", "--data-dir", tmp_path / "demo").code for _ in range(2)] == [0, 0]


def test_the_demo_leaves_real_results_alone(lab, ready, cli):
    lab.sync()
    assert cli("demo", "--data-dir", lab.data_dir).code == 2


def test_a_bad_variable_is_named(cli, monkeypatch):
    monkeypatch.setenv("RPVALIDATOR_JOBS", "x")
    assert "RPVALIDATOR_JOBS" in cli("sync", "--offline").err
