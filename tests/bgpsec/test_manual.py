"""The examples of docs/bgpsec.md, in order, each against the output shown after it."""

import os
import re
import shlex
import subprocess
import sys
from itertools import pairwise

from rpvalidator import bgpsec
from tests.support.lab import PROGRAM
from tests.support.outside import ROOT, program

PAGE = (ROOT / "docs" / "bgpsec.md").read_text()


def test_examples_print_what_the_page_shows(tmp_path):
    program("openssl")
    preamble = f'set -eo pipefail; rpvalidator() {{ {shlex.join(PROGRAM)} "$@"; }}\n'
    runners = {"sh": ["bash", "-c"], "python": [sys.executable, "-c"]}
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    compared = 0
    for (language, code), (following, shown) in pairwise(blocks):
        if language in runners:
            command = [*runners[language], preamble * (language == "sh") + code]
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
            if following == "text":
                pattern = re.escape(" ".join(shown.split())).replace(r"\.\.\.", "[0-9A-F]+")
                assert re.fullmatch(pattern, " ".join(printed.split())), printed
                compared += 1
    assert compared == PAGE.count("```text") > 0


def test_page_lists_exactly_the_public_names():
    table = PAGE.partition("| Name | What it is |")[2]
    assert sorted(re.findall(r"^\| `(\w+)", table, re.MULTILINE)) == sorted(bgpsec.__all__)
