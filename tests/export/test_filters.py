import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from rpvalidator.model.times import HOUR
from tests.support.outside import eventually, program
from tests.support.routers import bird_accepts, output_of, running

ALLOWED = ["10.0.0.0/8", "10.9.0.0/16", "10.1.2.0/24", "10.2.3.0/25", "2001:db8:1::/48"]
DENIED = ["10.9.0.0/17", "10.2.3.0/26", "11.0.0.0/8", "0.0.0.0/0", "2001:db8::/49", "::/0"]


@pytest.fixture(autouse=True)
def published(lab):
    lab.anchor.roa(1, "10.0.0.0/8-16", "10.1.0.0/16-24", "10.1.2.0/23", "10.2.3.0/25")
    lab.anchor.roa(1, "2001:db8::/32-48")
    lab.anchor.roa(0, "11.0.0.0/8-32")
    lab.anchor.roa(65536, "12.0.0.0/8")
    lab.anchor.roa(70000, "13.0.0.0/8")
    lab.anchor.roa(65535, "14.0.0.0/8")
    lab.validate()


@pytest.mark.parametrize(("asn", "allowed"), [(1, ALLOWED), (0, []), (9, [])])
def test_bird_applies_the_filter(cli, tmp_path, asn, allowed):
    text = "router id 192.0.2.1;\n" + cli("filter", "--asn", 0, 1, 9, "--format", "bird").out
    routes = [(prefix, 1) for prefix in ALLOWED + DENIED]
    assert bird_accepts(tmp_path, text, f"RPKI_AS{asn}", routes) == [(p, 1) for p in allowed]


def test_frr_applies_the_lists(cli):
    with TemporaryDirectory() as name:  # the name of a socket must be short
        lists = Path(name) / "lists.conf"
        cli("filter", "--asn", 0, "--asn", 1, "--asn", 9, "--format", "frr", "--output", lists)
        (Path(name) / "vtysh.conf").touch()
        vtysh = ["--vty_socket", name, "--config_dir", name, "-d", "bgpd"]
        output_of("vtysh", *vtysh, "-C", "-f", lists)
        bgpd = str(Path(program("zebra")).with_name("bgpd"))  # OpenBGPD has the same name
        alone = ["-S", "-Z", "-n", "-p", 0, "-P", 0, "-i", f"{name}/pid", "--vty_socket", name]
        with running(bgpd, *alone, "-f", lists):

            def permits(asn, prefix):
                family = "V6" if ":" in prefix else "V4"
                question = f"debug prefix-list RPKI-AS{asn}-{family} match {prefix}"
                command = [program("vtysh"), *vtysh, "-c", question]
                answer = subprocess.run(command, capture_output=True, text=True).stdout
                return re.findall("yields (PERMIT|DENY)", answer)

            eventually(lambda: permits(9, "::/0"))
            assert [permits(1, prefix) for prefix in ALLOWED] == [["PERMIT"]] * len(ALLOWED)
            assert [permits(1, prefix) for prefix in DENIED] == [["DENY"]] * len(DENIED)
            assert permits(0, "11.0.0.0/8") == permits(9, "10.0.0.0/8") == ["DENY"]


def test_junos_has_no_entry_that_would_shadow_a_wider_one(cli):
    assert " ".join(cli("filter", "--asn", 1, 9, "--format", "junos").out.split()) == (
        "policy-options { replace: policy-statement RPKI-AS1 { term v4 { from { "
        "route-filter 10.0.0.0/8 upto /16; route-filter 10.1.0.0/16 upto /24; "
        "route-filter 10.2.3.0/25 exact; } then accept; } "
        "term v6 { from { route-filter 2001:db8::/32 upto /48; } then accept; } "
        "term rest { then reject; } } } "
        "policy-options { replace: policy-statement RPKI-AS9 { term rest { then reject; } } }"
    )


def test_an_as_without_vrps_is_denied_in_so_many_words(cli):
    output = cli("filter", "--asn", 9, "--format", "cisco")
    assert output.out.splitlines()[1::2] == [
        "ip prefix-list RPKI-AS9-V4 seq 5 deny 0.0.0.0/0 le 32",
        "ipv6 prefix-list RPKI-AS9-V6 seq 5 deny ::/0 le 128",
    ]
    assert (output.code, "no VRP authorizes AS9" in output.err) == (0, True)


def test_an_old_speaker_allows_as_trans_what_any_four_byte_as_may_announce(cli):
    def permitted(*arguments):
        text = cli("filter", "--format", "cisco", "--asn", *arguments).out
        return re.findall(r"RPKI-AS(\d+)-V4 seq \d+ permit (\S+)", text)

    shared = [("23456", "12.0.0.0/8"), ("23456", "13.0.0.0/8")]
    assert permitted(70000) == [("70000", "13.0.0.0/8")]
    assert permitted(23456) == []
    assert permitted(23456, "--two-byte-asn") == shared
    assert permitted(70000, 65536, 65535, "--two-byte-asn") == [*shared, ("65535", "14.0.0.0/8")]


@pytest.mark.parametrize("asn", [1, 2], ids=["loses some VRPs", "loses every VRP"])
def test_a_good_filter_stays_while_a_trust_anchor_is_unusable(lab, cli, tmp_path, asn):
    other, file = lab.new_anchor("other"), tmp_path / "filter.conf"
    other.roa(asn, "192.0.2.0/24")
    lab.validate()
    assert cli("filter", "--asn", asn, "--format", "frr", "--output", file).code == 0
    good = file.read_text()
    assert "permit 192.0.2.0/24" in good

    other.publish(next_update=lab.now + 2 * HOUR)
    lab.validate()
    lab.wait(2 * HOUR)
    assert lab.sync().summary.unusable_anchors == ["other"]
    for destination in (("--output", file), ()):
        refused = cli("filter", "--asn", asn, "--format", "frr", *destination)
        assert (refused.code, refused.out, "unusable (other)" in refused.err) == (1, "", True)
    assert file.read_text() == good
