"""The examples of docs/routers.md and docs/routes.md, with their paths moved under the test's."""

import gzip
import re
import shlex

import pytest

from tests.support.manual import blocks
from tests.support.outside import ROOT
from tests.support.routers import bird_accepts, mrt_table, openbgpd_reads, output_of


@pytest.fixture
def follow(lab, cli, tmp_path, monkeypatch):
    """Runs a page's commands, compares what it shows of their output, and returns its blocks."""
    (lab.tals / "test.tal").rename(lab.tals / "example.tal")
    isp = lab.ca("isp")
    isp.roa(64496, "192.0.2.0/24", "2001:db8::/32-48")
    for customer, provider in ((64496, 64510), (64497, 64511), (64511, 0)):
        isp.aspa(customer, provider)
    lab.validate()
    monkeypatch.chdir(tmp_path)

    def run(page):
        text = (ROOT / "docs" / page).read_text()
        text = re.sub(r"/(etc|var/lib)/[\w-]+/", rf"{tmp_path}/", text)
        fenced = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
        first_of_kind = dict(reversed(fenced))
        (tmp_path / "routes.csv").write_text(first_of_kind.get("csv", ""))
        session = "".join(body for kind, body in fenced if kind == "console")
        examples = session.split("$ rpvalidator ")[1:]
        for example in examples:
            command, _, shown = example.partition("\n")
            arguments = shlex.split(command)
            output = cli(*arguments, *(lab.arguments() if arguments[0] == "sync" else ()))
            assert output.code == 0, output.err
            if shown.endswith("...\n"):
                assert output.out.startswith(shown.removesuffix("...\n"))
            elif shown:
                assert output.out + output.err == shown
            yield arguments, first_of_kind

    return run


def test_feeding_routers(follow, tmp_path):
    checked = []
    for arguments, first_of_kind in follow("routers.md"):
        if arguments[-1].startswith("bird:"):
            (tmp_path / "whole.conf").write_text(first_of_kind["bird"])
            output_of("bird", "-p", "-c", tmp_path / "whole.conf")
            without_session = first_of_kind["bird"].partition("protocol bgp")[0]
            kept = [("192.0.2.0/24", 64496), ("2001:db8::/48", 64496), ("10.0.0.0/8", 1)]
            dropped = [("192.0.2.0/24", 1), ("192.0.2.0/25", 64496), ("2001:db8::/49", 64496)]
            assert bird_accepts(tmp_path, without_session, "drop_invalid", kept + dropped) == kept
            checked.append("bird")
        elif "openbgpd" in arguments:
            (lines,) = blocks("docs/routers.md", "openbgpd", "Export a file")
            lines = lines.replace("/etc/openbgpd", str(tmp_path))
            assert "192.0.2.0/24 source-as 64496" in openbgpd_reads(tmp_path, lines)
            checked.append("openbgpd")
    assert checked == ["bird", "openbgpd"]


def test_replacing_rpki_client(follow, tmp_path):
    assert [arguments[0] for arguments, _ in follow("coming-from.md")] == ["sync"]
    assert all("192.0.2.0/24" in (tmp_path / name).read_text() for name in ("json", "openbgpd"))


def test_openbgpd_and_frr_read_the_lines_for_rtr(tmp_path):
    (openbgpd,) = blocks("docs/routers.md", "openbgpd", "Connect over RTR")
    assert re.search(r"rtr 127.0.0.1 \{[^}]*port 3323", openbgpd_reads(tmp_path, openbgpd))
    (frr,) = blocks("docs/routers.md", "frr", "Connect over RTR")
    (tmp_path / "frr.conf").write_text(frr)
    output_of("vtysh", "--dryrun", "-f", tmp_path / "frr.conf")


def test_checking_routes(follow, tmp_path):
    table = mrt_table(
        ("192.0.2.0/24", 64510, [64510, 64496]),
        ("192.0.2.0/24", 64497, [64497, 64496]),
        ("192.0.2.0/25", 64510, [64510, 64496]),
    )
    (tmp_path / "table.mrt.gz").write_bytes(gzip.compress(b"".join(table)))
    shown = {arguments[0] for arguments, _ in follow("routes.md")}
    assert shown == {"validate", "verify-path", "what-if"}
