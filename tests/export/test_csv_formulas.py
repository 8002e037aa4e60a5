"""No cell is a formula, whether a spreadsheet splits at commas or at semicolons."""

import csv

import pytest

from rpvalidator.export.json_csv import csv_cell


def formulas(text):
    rows = (row for mark in ",;" for row in csv.reader(text.splitlines(), delimiter=mark))
    return [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]


@pytest.mark.parametrize("text", ["=1", " =1", "a;=1", "a;+1;-1;@b", "a,b;=1", 'a;"=1', "a;; =1"])
def test_a_cell_only_gains_apostrophes(text):
    line = f"AS1,{csv_cell(text)},8"
    assert formulas(line) == []
    assert next(csv.reader([line]))[1].replace("'", "") == text


def test_harmless_text_is_unchanged():
    assert csv_cell("rsync://a/b;c=d-e") == "rsync://a/b;c=d-e"


def test_every_command_that_writes_csv(lab, cli):
    isp = lab.ca("isp", "10.0.0.0/8", "AS1", directory=f"{lab.anchor.directory}a;=1+1/")
    isp.roa(1, "10.0.0.0/8")
    isp.router(1)
    (lab.tals / "test.tal").rename(lab.tals / "a;=1+1.tal")
    lab.validate()
    commands = [("export", "--format", name) for name in ("csv", "csvcompat", "csvext")]
    commands += [(name, "--format", "csv") for name in ("vrps", "keys", "objects")]
    for command in commands:
        text = cli(*command).out
        assert ";'=1+1" in text and formulas(text) == [], command
