"""Every figure equals the length of the list behind it."""

import random
import re
from collections import Counter

from rpvalidator.lab.warnings import publish_with_warning
from tests.support.outside import data
from tests.support.serving import following
from tests.support.slurm import slurm_file


def check_figures(cli):
    def listed(*command):
        return cli(*command, "--format", "json").json

    status = listed("status")
    anchors, slurm = status["trust_anchors"], status["slurm"]
    for name, command in (("vrps", "vrps"), ("router_keys", "keys"), ("aspas", "aspas")):
        assert status[name] == len(listed(command)), name
    severities = Counter(each["severity"] for each in listed("warnings"))
    for severity in ("error", "warning", "notice"):
        assert status[f"{severity}s"] == severities[severity], severity
    for state in ("valid", "invalid", "ignored"):
        figure = sum(each[f"{state}_objects"] for each in anchors)
        assert figure == len(listed("objects", "--status", state)), state
    for anchor in anchors:
        assert anchor["vrps"] == len(listed("vrps", "--ta", anchor["name"])), anchor
    assert slurm["asserted"] == len(listed("vrps", "--ta", "slurm"))

    run = listed("history")[0]
    changes = Counter(each["change"] for each in listed("diff") if each["type"] == "vrp")
    assert (run["vrps_gained"], run["vrps_lost"]) == (changes["gained"], changes["lost"])
    report = listed("report")
    found = [each for host in report["repositories"] for each in host["findings"]]
    assert len(found) + len(report["own"] + report["watched"]) == severities.total()
    for name in ("lost", "never_served", "at_risk"):
        assert all(min(each[f"vrps_{name}"], 20) == len(each[name]) for each in found), name
    return status, report


def test_on_the_pilot(cli):
    pilot = data("ripe-pilot")
    arguments = ["--tal", pilot / "ripe-pilot.tal", "--mirror", pilot / "mirror"]
    assert cli("sync", *arguments, "--at", "2023-08-04T12:00:00Z").code == 0
    status, _ = check_figures(cli)
    assert status["trust_anchors"][0]["vrps"] == 782


def test_while_repeated_vrps_and_shared_directories_come_and_go(lab, cli, tmp_path):
    chance, prefixes = random.Random(1), [f"10.{number}.0.0/16" for number in range(5)]
    first, other = lab.ca("first"), lab.new_anchor("other")
    sharing = lab.ca("sharing", directory=first.directory)
    cas = [first, sharing, other, other.ca("below")]
    lab.anchor.certify(first, file="twin.cer")
    first.router(1)
    first.aspa(1, 2)
    for _ in range(8):
        lab.wait(60)
        for ca in chance.sample(cas, 2):
            roas = [name for name in ca.products if name.endswith(".roa")]
            if roas and chance.random() < 0.6:
                chance.choice((ca.revoke, ca.withdraw))(chance.choice(roas))
            ca.roa(1, *chance.sample(prefixes, 2))
        lab.repository.files[f"{first.directory}stray-{chance.randrange(3)}.roa"] = b""
        exceptions = (chance.sample(prefixes, chance.randrange(3)) for _ in range(2))
        lab.validate(slurm=(slurm_file(tmp_path / "local.json", *exceptions),))
        check_figures(cli)


def test_the_overview_explains_its_total(lab, cli, tmp_path):
    lab.anchor.roa(1, "10.0.0.0/8", "11.0.0.0/8", "12.0.0.0/8")
    exceptions = slurm_file(tmp_path / "local.json", ["12.0.0.0/8"], ["11.0.0.0/8", "13.0.0.0/8"])
    lab.validate(slurm=(exceptions,))
    status, _ = check_figures(cli)
    assert (status["vrps"], status["trust_anchors"][0]["vrps"]) == (3, 2)
    assert status["slurm"] == {"asserted": 2, "filtered": 1, "repeated": 1}
    with following(lab) as server:
        words = re.search(r'id="slurm">([^<]*)', server.get("/").text)[1]
    assert re.findall(r"(adds|removes|less by) (\d)", words) == [
        ("adds", "2"),
        ("removes", "1"),
        ("less by", "1"),
    ]
    assert "SLURM adds 2 VRPs." in cli("status", "--format", "table").out


def test_only_what_was_served_is_lost(lab, cli):
    ca = lab.ca("isp")
    served = ca.roa(1, "10.0.0.0/8")
    ca.roa(3, "12.0.0.0/8")
    ca.roa(3, "12.0.0.0/8")
    lab.validate()
    ca.revoke(served)
    ca.revoke(ca.roa(2, "11.0.0.0/8"))
    lab.wait(60)
    lab.validate()
    lab.wait(60)
    publish_with_warning(ca, "A")
    lab.validate()
    totals = check_figures(cli)[1]["totals"]
    assert [totals[f"vrps_{name}"] for name in ("lost", "never_served", "at_risk")] == [1, 1, 1]
    assert "1 VRP lost and 1 at risk; 1 VRP claimed" in " ".join(cli("report").out.split())
