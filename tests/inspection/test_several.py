"""`inspect` of several files, and of URIs in the cache."""

from hashlib import sha256

import pytest


@pytest.fixture
def isp(lab):
    made = lab.ca("isp")
    made.roa(1, "10.0.0.0/8", file="a.roa")
    lab.validate()
    return made


@pytest.mark.parametrize(("style", "between"), [("json", ""), ("text", "\n")])
def test_a_bad_file_does_not_hide_the_others(lab, isp, cli, tmp_path, style, between):
    good = [lab.tals / "test.tal", isp.directory + "a.roa"]
    bad = [tmp_path / "absent", tmp_path / "junk", isp.directory + "b.roa", isp.directory]
    bad[1].write_text("junk")
    alone = between.join(cli("inspect", "-f", style, each).out for each in good)
    assert cli("inspect", "-f", style, *good).code == 0
    output = cli("inspect", "-f", style, bad[0], good[0], *bad[1:], good[1])
    assert (output.code, output.out) == (2, alone)
    assert all(str(name) in line for name, line in zip(bad, output.err.splitlines(), strict=True))


def test_each_uri_gives_the_published_bytes(lab, isp, cli):
    for location, content in lab.repository.files.items():
        record = cli("inspect", location, "-f", "json").json
        assert (record["file"], record["sha256"]) == (location, sha256(content).hexdigest())
        assert (record["verdict"]["status"], record["verdict"]["uri"]) == ("valid", location)


def test_a_broken_file_is_shown_though_its_last_good_copy_is_in_use(lab, isp, cli):
    location = isp.directory + "a.roa"
    broken = lab.repository.files[location] = lab.repository.files[location][:-1] + b"?!"
    assert lab.validate().asns == {1}
    assert cli("inspect", location, "-f", "json").json["sha256"] == sha256(broken).hexdigest()


def test_a_uri_needs_a_result(lab, cli):
    assert cli("inspect", "rsync://127.0.0.1/a/b.roa").code == 1
    output = cli("inspect", "rsync://127.0.0.1/a/b.roa", lab.tals / "test.tal")
    assert (output.code, "no result" in output.err, "UNKNOWN" in output.out) == (2, True, True)
