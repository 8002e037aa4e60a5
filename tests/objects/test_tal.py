import re

import pytest

from rpvalidator.model.errors import InputError
from rpvalidator.objects.tal import decode_tal
from rpvalidator.sync.tal_files import load_tals
from tests.support.outside import ROOT, data

CLEAN = (ROOT / "tal/ripe.tal").read_text()
HEAD, KEY = CLEAN.split("\n\n")
ONE_LINE = KEY.replace("\n", "")

SAVED_AS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "trailing spaces": CLEAN.replace("\n", " \t\n").encode(),
    "comments in a code page": ("# Réseaux: IP\n\n" + CLEAN + "# end\n").encode("cp1252"),
    "no blank line": f"{HEAD}\n{KEY}".encode(),
    "one line": f"{HEAD}\n\n{ONE_LINE}".encode(),
    "other wrapping": (HEAD + "\n\n" + re.sub("(.{37})", "  \\1\n", ONE_LINE)).encode(),
}


@pytest.mark.parametrize("saved", SAVED_AS)
def test_however_it_was_saved(saved):
    assert decode_tal("ripe", SAVED_AS[saved]) == decode_tal("ripe", CLEAN.encode())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no URI"),
        (KEY, "no URI"),
        (HEAD, "no key"),
        (CLEAN[:-3], "base64"),
        (f"{HEAD}\n\n{ONE_LINE[:-8]}", "lost in copying"),
        (CLEAN.replace("https:", "http:"), "line 2"),
        (CLEAN.replace("ripe-ncc-ta.cer", ""), "URI of a file"),
        ("RIPE\n" + CLEAN, "start them with #"),
    ],
)
def test_a_broken_tal_says_why(text, cause):
    with pytest.raises(InputError, match=cause):
        decode_tal("ripe", text.encode())


def test_the_bundled_tals():
    tals = {tal.name: tal for tal, _ in load_tals([])}
    assert list(tals) == ["afrinic", "apnic", "arin", "lacnic", "ripe"]
    assert all([uri[:5] for uri in tal.uris] == ["https", "rsync"] for tal in tals.values())
    assert tals["ripe"].key_info in data("objects/rpki-rs/ta.cer").read_bytes()


def test_two_tals_with_one_name_are_refused(tmp_path):
    (tmp_path / "apnic.tal").write_text(CLEAN)
    with pytest.raises(InputError, match="two different TALs are named 'apnic'"):
        load_tals([ROOT / "tal", tmp_path])
