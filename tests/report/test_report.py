import re
import shlex

import pytest

from rpvalidator.explain.by_payload import explain
from rpvalidator.lab.repository import Repository
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import HOUR
from rpvalidator.monitoring.report.contents import FindingGroup, build_report
from rpvalidator.monitoring.report.html import environment, report_page, steps
from rpvalidator.monitoring.report.text import report_text
from rpvalidator.store.result.published import open_published
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.runs import Sample
from tests.support.browser import chromium
from tests.support.outside import ROOT


@pytest.fixture
def troubled(lab):
    """Two runs: a continuing, a new and a resolved finding at three hosts, and one of ours."""

    def holder(name, prefix):
        lab.repositories.append(Repository(f"rsync://rpki.{name}.example/repo/", None))
        return lab.ca(name, prefix, repository=lab.repositories[-1])

    old, new, mended = (
        holder("old", "198.51.100.0/24"),
        holder("new", "192.0.2.0/24"),
        holder("mended", "203.0.113.0/24"),
    )
    old.revoke(old.roa(64497, "198.51.100.0/24"))
    new.ghostbusters({"FN": "<b>NOC</b>\x1b", "EMAIL": "noc@example.net"})
    new.roa(64496, "192.0.2.0/24", file="example.roa")
    new.ca("customer", "192.0.2.128/25").roa(64499, "192.0.2.128/25")
    mended.revoke(mended.roa(64498, "203.0.113.0/24", file="m.roa"))
    lab.validate()
    lab.wait(60)
    mended.roa(64498, "203.0.113.0/24", file="m.roa")
    new.roa(64496, "192.0.2.0/25")
    new.roa(64496, "192.0.2.0/26", file="absent.roa")
    publish_with_warning(new, "D")
    del lab.new_anchor("gone").repository.files["rsync://127.0.0.1:9/gone/gone.cer"]
    lab.validate()
    return lab


def report(cli, *arguments):
    return cli("report", "--format", "json", *arguments).json


def hosts(record):
    return [each["host"] for each in record["repositories"]]


def test_report_leads_with_what_needs_action(troubled, cli):
    since = "--since", int(troubled.clock)
    record = report(cli, *since)
    assert [each["code"] for each in record["own"]] == ["ta.unusable"]
    assert hosts(record) == ["rpki.new.example", "127.0.0.1", "rpki.old.example"]
    (new,), _, (old,) = (each["findings"] for each in record["repositories"])
    assert (new["state"], new["letter"], new["files"]) == ("new", "D", ["absent.roa"])
    assert new["action"] == "used the last good copy"
    assert [each["prefix"] for each in new["never_served"]] == ["192.0.2.0/25"]
    assert [each["prefix"] for each in new["at_risk"]] == ["192.0.2.0/24", "192.0.2.128/25"]
    assert (old["state"], old["vrps_never_served"], old["vrps_at_risk"]) == ("continuing", 1, 0)
    assert [each["uri"] for each in record["resolved"]] == [
        "rsync://rpki.mended.example/repo/mended/m.roa"
    ]
    assert (record["totals"]["vrps_never_served"], record["totals"]["vrps_at_risk"]) == (2, 2)
    assert [each["vrps"] for each in record["history"]] == [2, 3]

    text = cli("report", *since).out
    parts = ["Our own", "NEW warning D", "absent.roa", "CONTINUING", "Resolved", "VRPs over 2 runs"]
    assert sorted(parts, key=text.index) == parts
    assert text.isascii() and "\x1b" not in text
    assert all(len(line) <= 78 for line in text.splitlines() if "/" not in line)


def test_notice_has_only_that_repository(troubled, cli):
    for style in ("text", "html", "json"):
        notice = cli("report", "--repository", "RPKI.new.example", "--format", style).out
        assert "absent.roa" in notice and "noc@example.net" in notice
        assert "old.example" not in notice and "ta.unusable" not in notice
    assert cli("report", "--repository", "rpki.new.example").out.startswith("Subject: ")
    sound = cli("report", "--repository", "rsync://rpki.mended.example/repo/").out
    assert "nothing wrong" in " ".join(sound.split())
    typo = cli("report", "--repository", "rpki.nwe.example")
    assert (typo.code, typo.out) == (2, "")
    assert "did you mean 'rpki.new.example'?" in typo.err


def test_narrowing_to_ones_own_resources(troubled, cli):
    below = report(cli, "--asn", 64499)
    assert (hosts(below), below["resolved"], len(below["own"])) == (["rpki.new.example"], [], 1)
    assert (below["totals"]["vrps_lost"], below["totals"]["vrps_at_risk"]) == (0, 1)
    either = report(cli, "--prefix", "198.51.0.0/16", "--asn", 64498)
    assert (hosts(either), len(either["resolved"])) == (["rpki.old.example"], 1)
    assert hosts(report(cli, "--asn", 64511)) == []


def test_failed_fetch_puts_what_is_held_at_risk(lab, server, cli):
    repository = lab.new_repository("far")
    lab.ca("far", "10.0.0.0/8", repository=repository).roa(64496, "10.0.0.0/8", "10.1.0.0/16")
    lab.anchor.roa(64497, "192.0.2.0/24")
    lab.validate()
    assert cli("report").out.startswith("RPKI report: Nothing needs action.")
    (server.root / "far/notification.xml").unlink()
    lab.sync()
    ((finding,),) = (each["findings"] for each in report(cli)["repositories"])
    assert (finding["code"], finding["vrps_at_risk"]) == ("fetch.status", 2)
    assert hosts(report(cli, "--asn", 64497)) == []


def test_loss_is_counted_though_the_file_is_gone(lab, cli):
    isp = lab.ca("isp", "10.0.0.0/8")
    isp.roa(64497, "10.2.0.0/16")
    isp.roa(64496, "10.1.0.0/16")
    lab.validate(policy="warn")
    publish_with_warning(isp, "D")
    lab.validate(policy="warn")
    lab.wait(60)
    lab.anchor.roa(64498, "192.0.2.0/24")
    lab.validate(policy="warn")
    for arguments in ((), ("--asn", 64496)):
        ((finding,),) = (each["findings"] for each in report(cli, *arguments)["repositories"])
        assert [each["prefix"] for each in finding["lost"]] == ["10.1.0.0/16"]


def test_stale_result_and_large_drop_are_our_own(lab):
    name = lab.anchor.roa(64496, *(f"10.0.{number}.0/24" for number in range(200)))
    lab.anchor.roa(64497, "192.0.2.0/24")
    lab.validate()
    lab.anchor.revoke(name)
    lab.validate()
    with open_published(lab.data_dir, int(lab.clock) + 5 * HOUR) as published:
        built = build_report(published, Selection())
    assert [each.finding.code for each in built.own] == ["local.large-drop"]
    assert built.headline.startswith("2 problems of our own")
    page = "".join(report_page(built))
    assert "192 more" in page and "<code>rpvalidator diff</code>" in page
    assert "The result is stale: it is 5h old." in "".join(report_text(built))


def test_output_never_replaces_the_cache(troubled, cli, tmp_path):
    assert cli("report", "--output", troubled.data_dir / "rpki.sqlite").code == 2
    command = "report", "--since", "2001-01-01T00:00:00Z"  # the default moves with the clock
    assert cli(*command, "--output", tmp_path / "report.txt").out == ""
    assert (tmp_path / "report.txt").read_text() == cli(*command).out


def test_chart_keeps_a_dip_of_one_run():
    samples = [Sample(600 * number, 0 if number == 2222 else 1000) for number in range(4320)]
    line = steps(samples, 0, 1000)
    heights = [point.split(",")[1] for point in line.split()]
    assert heights == ["5.0", "5.0", "95.0", "95.0", "5.0", "5.0"]


@pytest.fixture
def crowded(troubled):
    """The same report with 5,000 findings at 50 hosts."""
    with open_published(troubled.data_dir, int(troubled.clock)) as published:
        built = build_report(published, Selection())
    item = built.repositories[0].items[0]
    groups = []
    for host in (f"rpki.host{number}.example" for number in range(50)):
        uris = (f"rsync://{host}/{'long' * 30}/{number}.mft" for number in range(100))
        items = [item._replace(finding=item.finding._replace(uri=each)) for each in uris]
        groups.append(FindingGroup(host, items, item.cost._replace(lost=100, at_risk=200)))
    everything = FindingGroup(
        "",
        [item for group in groups for item in group.items],
        item.cost._replace(lost=5000, at_risk=10000),
    )
    return built._replace(repositories=groups, publishers=everything)


def test_mail_of_5000_findings_is_short_and_names_every_host(crowded):
    text = "".join(report_text(crowded))
    assert text.count("\n") < 600
    assert all(group.name in text for group in crowded.repositories)


@pytest.fixture
def browser(tmp_path):
    with chromium(tmp_path / "profile") as running:
        yield running


def test_page_of_5000_findings_in_a_browser(crowded, browser, tmp_path):
    page = tmp_path / "report.html"
    page.write_text("".join(report_page(crowded)))
    browser.get(page.as_uri())

    def value(expression):
        return browser.execute_script(f"return {expression}")

    assert value("document.querySelectorAll('.repository .finding').length") == 5000
    assert value("document.querySelectorAll('b, script, [src]').length") == 0
    assert value("performance.getEntriesByType('resource').length") == 0
    value("document.querySelector('.repository details').open = true")
    assert "<b>NOC</b>" in value("document.body.innerText")
    backgrounds = set()
    for scheme, width in (("light", 1280), ("dark", 360)):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
        assert value("document.documentElement.scrollWidth") <= width
        assert value("document.documentElement.scrollHeight") < 10 * 800
        backgrounds.add(value("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2


def test_the_manuals_examples_run(troubled, cli, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (roa,) = troubled.mirror.rglob("example.roa")
    (tmp_path / roa.name).write_bytes(roa.read_bytes())
    manual = (ROOT / "docs/explaining.md").read_text()
    examples = re.findall(r"^    rpvalidator (.*)$", manual, re.MULTILINE)
    assert len(examples) > 8
    for example in examples:
        output = cli(*shlex.split(example.replace("*.roa", roa.name)))
        assert (output.code, output.err) == (0, ""), example
        assert output.out or (tmp_path / "report.html").exists()
    drawn = re.search(r"```\n(.*?)```", manual, re.DOTALL)[1]
    pattern = re.escape(drawn).replace(r"\.\.\.", ".*")
    assert re.fullmatch(pattern, cli("explain", "198.51.100.0/24").out)


def test_the_shared_macros_need_no_caller(lab, troubled):
    with open_published(lab.data_dir, int(lab.clock)) as published:
        answer = explain(published, "rsync://rpki.old.example/repo/old/")
    page = environment().get_template("macros.html").module
    assert "path.revoked" in page.explanation(answer)
    assert "path.revoked" in page.finding(answer.findings[0])
