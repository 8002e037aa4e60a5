"""The man pages and the list of lowest versions. `make deb-check` tests the package itself."""

import os
import re
import runpy
import subprocess
import sys
import tomllib

import click
import pytest

from rpvalidator.cli.main import COMMANDS, run
from tests.support.outside import ROOT, program


def rendered(page, width=200):
    command = [program("man"), "--warnings", "--local-file", page]
    environment = os.environ | {"MANWIDTH": str(width), "LC_ALL": "C.UTF-8"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    directory = tmp_path_factory.mktemp("man1")
    subprocess.run([sys.executable, ROOT / "packaging/man_pages.py", directory], check=True)
    return directory


@pytest.mark.parametrize("words", ["", *COMMANDS, "lab build", "bgpsec verify"])
def test_a_page_has_the_options_that_help_shows(pages, capsys, words):
    assert run([*words.split(), "--help"]) == 0
    shown = capsys.readouterr().out.partition("\nOptions:")[2]
    page = (pages / f"{'-'.join(['rpvalidator', *words.split()])}.1").read_text()
    listed = re.findall(r"\.TP\n\\fB(?:-\w, )?(--[\w-]+)", page.replace(r"\-", "-"))
    assert listed == re.findall(r"^  (?:-\w, )?(--[\w-]+)", shown, re.MULTILINE)


def test_man_shows_a_page(pages):
    text = rendered(pages / "rpvalidator-sync.1")
    assert re.search(r"^ +Exit 75  another sync is using the data directory$", text, re.MULTILINE)
    assert "RPVALIDATOR_MANIFEST_POLICY" in text
    assert "--continuous" not in text


def test_a_long_list_of_choices_fits_the_screen(pages):
    text = rendered(pages / "rpvalidator-export.1", 80)
    assert "ccr" in text and max(map(len, text.splitlines())) <= 80


def test_help_text_stays_text(tmp_path):
    awkward = [".SH not a heading", "'nor this", r'a \fB "quote" `tick` ~/^ --flag']
    context = click.Context(click.Command("odd", help="\n\n".join(awkward)), info_name="odd")
    runpy.run_path(str(ROOT / "packaging/man_pages.py"))["write_pages"](context, tmp_path)
    assert set(awkward) <= set(map(str.strip, rendered(tmp_path / "odd.1").splitlines()))


def test_every_dependency_is_pinned_to_its_lower_bound():
    script = ROOT / "packaging/lowest_versions.py"
    pins = subprocess.check_output([sys.executable, script], text=True).split()
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [pin.replace("==", ">=") for pin in pins] == [each.split(",")[0] for each in declared]
