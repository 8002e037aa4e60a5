"""No single payload makes a router refuse a file or end a session, and none goes in silence.

Debian's routers know no ASPAs. The values here are those that OpenBGPD 9.2 was seen to refuse.
"""

import re

from tests.support.outside import eventually
from tests.support.router import Router
from tests.support.routers import bird, openbgpd_reads, vrps_in_bird
from tests.support.serving import following

LONGEST, TOO_LONG = tuple(range(100_000, 110_000)), tuple(range(100_000, 110_001))
TAKEN = {1: (0,), 2: (23456, 4294967295), 3: LONGEST, 4294967295: (1,)}
RAISED_LIMIT = {"aspa_providers": 20_000}


def issue_aspas(lab):
    for customer, providers in (TAKEN | {4: TOO_LONG, 23456: (1,)}).items():
        lab.anchor.aspa(customer, *providers, file=f"{customer}.asa")


def test_openbgpds_file_leaves_out_what_it_would_refuse_and_says_so(lab, cli, tmp_path):
    issue_aspas(lab)
    lab.publish()
    path = tmp_path / "rpki.conf"
    options = "--limit=aspa_providers=20000", f"--export=openbgpd-aspa:{path}"
    synced = cli("sync", *lab.arguments(), *options)
    exported = cli("export", "--format", "openbgpd-aspa")
    assert (synced.code, exported.code, exported.out) == (0, 0, path.read_text())

    rows = re.findall(r"customer-as (\d+) expires \d+ provider-as \{ (.*) \}", exported.out)
    assert {int(asn): tuple(map(int, listed.split(","))) for asn, listed in rows} == TAKEN
    for said in (exported.out, exported.err, synced.err):
        assert re.findall(r"ASPA of AS(\d+) is left out, because OpenBGPD refuses (.*)", said) == [
            ("4", "more than 10,000 providers"),
            ("23456", "that AS as a customer"),
        ]
    for_bird = cli("export", "--format", "bird-aspa")
    assert (for_bird.out.count("route aspa "), for_bird.err) == (6, "")


def test_an_aspa_that_is_too_long_is_neither_announced_nor_withdrawn_and_is_logged_once(lab):
    issue_aspas(lab)
    lab.validate(limits=RAISED_LIMIT)
    with following(lab) as server, Router(server.rtr) as client:
        assert client.reset().aspas == TAKEN | {23456: (1,)}
        lab.anchor.aspa(3, *TOO_LONG, file="3.asa")
        lab.validate(limits=RAISED_LIMIT)
        assert eventually(client.update) == 1 and 3 not in client.held.aspas
        lab.anchor.withdraw("4.asa")
        lab.anchor.aspa(1, 5, file="1.asa")
        lab.validate(limits=RAISED_LIMIT)
        assert eventually(client.update) == 1 and client.held.aspas[1] == (5,)
        assert re.findall(r"warning: the ASPA of AS(\d+) is not sent", server.log) == ["4", "3"]


def test_vrps_of_reserved_ases_and_odd_prefixes_are_all_loaded(lab, cli, tmp_path):
    # The last two begin like a MAC address and a route distinguisher, which BIRD also reads.
    prefixes = "0.0.0.0/0-32", "::/0-128", "20:10:10:10:10:10::/96", "2:1:1::/48"
    for asn in (0, 23456, 65535, 4294967295):
        lab.anchor.roa(asn, *prefixes)
    vrps = lab.validate().vrps
    assert len(vrps) == 16
    read = openbgpd_reads(tmp_path, cli("export", "--format", "openbgpd").out)
    assert read.count("source-as") == len(vrps)
    with bird(tmp_path, "router id 192.0.2.1;\n" + cli("export", "--format", "bird").out) as ask:
        eventually(lambda: vrps_in_bird(ask) == vrps)
