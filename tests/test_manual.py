"""The manual's examples run, its tables match the code, and the files in deploy/ load."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest

import rpvalidator
from rpvalidator.model.constraints import Constraints
from rpvalidator.model.limits import Limits
from tests.support import codes
from tests.support.lab import PROGRAM, read_result
from tests.support.manual import blocks
from tests.support.outside import ROOT, program


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("demo")
    subprocess.run([*PROGRAM, "demo", "--data-dir", data_dir], check=True, capture_output=True)
    return data_dir


@pytest.fixture
def shell(demo, tmp_path):
    """Runs a script on a copy of the demo's data. A sync in it is offline."""
    data_dir = shutil.copytree(demo, tmp_path / "data")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "RPVALIDATOR_DATA_DIR": str(data_dir),
        "RPVALIDATOR_TAL": str(data_dir / "demo.tal"),
        "RPVALIDATOR_OFFLINE": "1",
    }

    def run(script):
        command = ["bash", "-euo", "pipefail", "-c", script]
        done = subprocess.run(
            command, env=environment, cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_querying(shell, tmp_path):
    program("sqlite3")
    shown = shell("".join(blocks("docs/querying.md", "sh")))
    assert "AS64496,192.0.2.0/24,24,demo" in shown
    assert shown.endswith("demo|8\n")
    (tmp_path / "example.py").write_text(blocks("docs/querying.md", "python")[0])
    assert "['192.0.2.0/24', '2001:db8::/32']" in shell("python example.py")


def test_backup_and_restore(shell):
    program("sqlite3")
    (back_up,) = blocks("docs/installing.md", "sh", "Back up")
    (restore,) = blocks("docs/installing.md", "sh", "Restore")
    before = shell(f"{back_up} rpvalidator vrps; rpvalidator history")
    shell('echo spoilt | tee "$RPVALIDATOR_DATA_DIR"/rpki.sqlite{,-wal}')
    assert shell(f"{restore} rpvalidator vrps; rpvalidator history") == before
    assert "rebuilt" not in shell("rpvalidator sync --revalidate; rpvalidator warnings")


def test_the_readme(shell):
    assert "holder-b" in shell(blocks("README.md", "sh")[1])


def test_the_readme_shows_what_the_demo_prints(shell):
    def without_what_varies(text):
        text = re.sub(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", "TIME", text)
        return re.sub(r"(?<=127\.0\.0\.1:)\d+", "PORT", text)

    examples = [each.removeprefix("$ ").split("\n", 1) for each in blocks("README.md", "console")]
    assert [command.split()[1] for command, _ in examples] == ["warnings", "explain"]
    for command, shown in examples:
        assert without_what_varies(shell(command)) == without_what_varies(shown)


def test_monitoring(shell):
    shown = shell("".join(blocks("docs/monitoring.md", "sh")))
    assert "RPKI OK" in shown and "192.0.2.0/24,64496,valid" in shown


def test_warnings(shell):
    assert "holder-d" in shell("".join(blocks("docs/explaining.md", "sh", "Warnings A to G")))


def test_completion(shell):
    line = blocks("docs/installing.md", "sh", "pip")[-1]
    complete = "COMP_WORDS=(rpvalidator vrps --more); COMP_CWORD=2; "
    complete += '_rpvalidator_completion rpvalidator; echo "${COMPREPLY[@]}"'
    assert shell(line + complete) == "--more-specifics\n"


def test_syncing(shell, tmp_path):
    assert shell("".join(blocks("docs/syncing.md", "sh"))) == ""
    assert (tmp_path / "vrps.json").exists()
    (tmp_path / "local.json").write_text(blocks("docs/syncing.md", "json")[0])
    shell("rpvalidator sync --slurm local.json")
    assert {64499, 64511} & read_result(tmp_path / "data").asns == {64511}


def test_checklists(shell):
    def without_times(text):
        return re.sub(r"\S+Z\n", "\n", text)

    (steps,) = blocks("docs/lab.md", "sh", "Sign a checklist")
    (shown,) = blocks("docs/explaining.md", "text", "Verify a signed checklist")
    assert without_times(shell("unset RPVALIDATOR_OFFLINE\n" + steps)) == without_times(shown)


def test_constraints():
    held, kept_out = (
        Constraints.parse(each.encode())
        for each in blocks("docs/trust.md", "text", "Constrain a trust anchor")
    )
    assert held.allowed == kept_out.denied


def test_the_configuration_with_every_line_switched_on(shell, tmp_path):
    text = re.sub(
        r"^#(?=\S)", "", (ROOT / "deploy/rpvalidator.toml").read_text(), flags=re.MULTILINE
    )
    text = text.replace("/etc/rpvalidator", ".").replace("/var/lib/rpvalidator", "data")
    (tmp_path / "c.toml").write_text(text)
    (tmp_path / "local.json").write_text(blocks("docs/syncing.md", "json")[0])
    (tmp_path / "routes.txt").write_text("192.0.2.0/24 => AS64496\n")
    command = (
        (ROOT / "deploy/rpvalidator.cron")
        .read_text()
        .splitlines()[-1]
        .partition("/usr/local/bin/")[2]
    )
    assert shell(command.replace("/etc/rpvalidator/rpvalidator.toml", "c.toml") + " 2>&1") == ""
    assert "198.51.100.0/24" in (tmp_path / "data/roas.conf").read_text()


def test_systemd_accepts_the_units(tmp_path):
    installed = str(Path(sys.executable).with_name("rpvalidator"))
    units = [path for path in (ROOT / "deploy").iterdir() if path.suffix in (".service", ".timer")]
    for unit in units:
        (tmp_path / unit.name).write_text(
            re.sub(r"/\S+/bin/rpvalidator", installed, unit.read_text())
        )
    command = [program("systemd-analyze"), "verify", *(tmp_path / unit.name for unit in units)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "rpvalidator" in done.stderr) == (0, False), done.stderr


def test_the_table_of_codes_is_the_catalogue():
    assert codes.PAGE.read_text() == codes.page()


def test_the_table_of_limits_is_the_code():
    rows = re.findall(
        r"^\| `(\w+)` \| ([\d,]+) \|", (ROOT / "docs/trust.md").read_text(), re.MULTILINE
    )
    assert {name: int(value.replace(",", "")) for name, value in rows} == asdict(Limits())


def test_the_public_api_is_what_is_documented():
    text = (ROOT / "docs/querying.md").read_text()
    assert [name for name in rpvalidator.__all__ if f"`{name}" not in text] == []


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
                ]
