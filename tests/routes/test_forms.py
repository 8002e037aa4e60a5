import io
import json
from collections import Counter
from contextlib import suppress
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import BadRow
from rpvalidator.routes.readers.opening import listed_routes, opened
from rpvalidator.routes.readers.recognition import LONGEST_LINE, read_entries
from tests.routes import speakers
from tests.routes.speakers import LEARNT, LOCAL_AS, OWN
from tests.support.outside import eventually
from tests.support.routers import bird, mrt_table, output_of

TABLE = Counter([(prefix, origin) for _, prefix, _, origin in LEARNT])
TABLE += Counter((prefix, LOCAL_AS) for prefix in OWN)
HEADER = "   Network          Next Hop            Metric LocPrf Weight Path\n"
A, B = "10.1.0.0/16", "2001:db8::/32"


def read(text, local_as=None):
    """A bad row is given as its line."""

    def plain(entry):
        return entry.line if isinstance(entry, BadRow) else (str(entry.prefix), entry.origin)

    return list(map(plain, read_entries(io.StringIO(text), local_as)))


def test_frr(tmp_path):
    with speakers.frr(tmp_path) as ask:
        for style in ("", "wide", "json"):
            shown = [ask(f"show bgp view test {what} {style}") for what in ("ipv4", "ipv6", "all")]
            assert Counter(read(shown[0]) + read(shown[1])) == Counter(read(shown[2])) == TABLE
            assert (OWN[0], 7) in read(shown[0], local_as=7)
        with pytest.raises(InputError, match="known forms"):
            read(ask(f"show bgp view test ipv4 {A}"))


def test_bird_and_bgpdump(tmp_path):
    with speakers.bird(tmp_path) as ask:
        assert Counter(read(ask("show route all"), LOCAL_AS)) == TABLE
        brief = Counter(read(ask("show route"), LOCAL_AS))
        # Without `all`, two empty paths look the same as the one that ends in an AS_SET.
        assert Counter(origin for _, origin in TABLE - brief) == {LOCAL_AS: 2, None: 1}
        assert [type(row) for row in brief - TABLE] == [int] * 3
        ask('mrt dump table "master*" to "table.mrt"')
    shown = output_of("bgpdump", "-m", tmp_path / "table.mrt")
    assert Counter(read(shown, LOCAL_AS)) == TABLE


def test_bird_s_other_tables_are_passed_over(tmp_path, lab, cli):
    lab.anchor.roa(1, A, B)
    lab.validate()
    others = (
        "flow4 table flows; protocol static { flow4; route flow4 { dst 10.0.0.0/8; }; }\n"
        + "vpn4 table customers;\n"
        + "protocol static { vpn4; route 1:1 10.0.0.0/8 blackhole; }\n" * 2
        + "protocol static { roa4; route 10.1.0.0/16 max 16 as 1; }\n"
        + "protocol static { ipv4; route 192.0.2.0/24 blackhole; }\n"
    )
    configuration = "router id 192.0.2.1;\n" + cli("export", "--format", "bird").out + others
    with bird(tmp_path, configuration) as ask:
        eventually(lambda: ask("show route table all").count("(200)") == 7)
        for question in ("show route", "show route all", "show route table all all stats"):
            assert read(ask(question), 7) == [("192.0.2.0/24", 7)]
        assert read(ask("show route table ROAS4")) == []
        with pytest.raises(InputError, match="not that of `birdc show route`"):
            read(ask("show protocols"))


def test_openbgpd(tmp_path):
    with speakers.openbgpd(tmp_path) as ask:
        assert Counter(read(ask("show", "rib"), LOCAL_AS)) == TABLE
        assert sum(isinstance(row, int) for row in read(ask("show", "rib"))) == 4


@pytest.mark.parametrize(
    "text",
    [
        f"% whois\n\nroute:  {A} # ours\ndescr: AS5\n origin: AS6\norigin: as1\n\n"
        f"aut-num: AS7\nimport: from AS8\n+ accept ANY\n\nROUTE6: {B}\nOrigin:\n+ AS65546\n",
        f"route: {A}\norigin: AS1\nroute6: {B}\norigin: AS1.10\n",
        f'// ours\n# and theirs\n[{{"prefix": "{A}", "asn": 1}}, ["{B}", 65546]]',
        f'r1# sh bgp json\n{{"routes": {{"{A}": [{{"path": "1"}}], "{B}": {{"path": "1.10"}}}}}}',
        # Cisco IOS, with its prompts, dotted AS numbers and capital letters
        f"r1#show ip bgp 10.0.0.0/8 longer\n  {HEADER}"
        f"V*>   {A}      192.0.2.1                0             0 5 1 i\n"
        " *>i  2001:DB8::/32    2001:DB8:AAAA:BBBB::1\n"
        "                                                0    100      0 5 1.10 ?\nr1#\n",
        # a weight that leaves no gap, and a next hop with a host name
        f"{HEADER}*>i{A}      192.0.2.1                0    100 100000 1 i\n"
        f"*= {B}    fe80::1(spine-1.example.net)     0             0 65546 e\n",
        # BIRD 1, and BIRD 3
        f"[root@rs]~# birdc show route\n{A}  via 192.0.2.1 on eth0 [up 2026-01-01] * (100) [AS1i]\n"
        f"{B} unicast [up 05:31:36.001] * (100/20) [AS65546?]\n"
        "        via fe80::1 on eth0 weight 1\n        via fe80::2 on eth1 weight 1\n",
        # OpenBGPD 8
        "flags  vs destination          gateway          lpref   med aspath origin\n"
        f"*>    N-? {A}  192.0.2.1  100  0 5 1 i\n      !-V {B} ::1  100  0 65546 ?\n",
        f"BGP4MP|1|STATE|::1|5|1|2\nBGP4MP|1|W|::1|5|{B}\nBGP4MP_ET|1.5|A|::1|5|{A}|5 1|IGP|::1|\n"
        f"TABLE_DUMP2_AP|1|B|::1|5|{B}|9|(7 8) 65546|EGP|::1|0|0||NAG||\n",
    ],
)
def test_the_same_two_routes(text):
    assert read(text) == [(A, 1), (B, 65546)]


NX_OS = """\
BGP routing table information for VRF default, address family {}
BGP table version is 8, Local Router ID is 192.0.2.9
Status: s-suppressed, x-deleted, S-stale, d-dampened, h-history, *-valid, >-best
Path type: i-internal, e-external, c-confed, l-local, a-aggregate, r-redist, I-i
njected
Origin codes: i - IGP, e - EGP, ? - incomplete, | - multipath, & - backup, 2 - b
est2

   Network            Next Hop            Metric     LocPrf     Weight Path
"""
EVPN = NX_OS.format("L2VPN EVPN") + (
    "Route Distinguisher: 192.0.2.9:3\n*>e[5]:[0]:[0]:[16]:[10.1.0.0]/224\n"
    f"{'':22}192.0.2.1{0:39} 5 i\n"
)


@pytest.mark.parametrize("first", "*sxSdh ")
def test_nx_os_with_each_status_mark(first):
    for marks in map("".join, product(first, ">|&2 ", "ieclarI")):
        text = EVPN
        for family, network in (("IPv4", A), ("IPv6", "64:ff9b::/96"), ("IPv6", "::/0")):
            text += NX_OS.format(f"{family} Unicast")
            text += f"{marks}{network:19}192.0.2.1{7:17}{100:11}{0:11} 5 1 i\n"
            text += f"{marks}{'':19}2001:db8:aaaa:bbbb::1\n{0:70} 2 ?\n"
        networks = A, "64:ff9b::/96", "::/0"
        assert read(text + EVPN) == list(product(networks, (1, 2))), marks


def test_the_whois_dump_of_ris():
    text = "%\n% Format:  <origin> <tab> <prefix> <tab> <seen by #rispeers>\n%\n\n"
    text += f"1\t{A}\t24\n{{2,3}}\t{A}\t1\n65546\t{B}\t300\n4\t{A}\n5\n\n% End of dump\n"
    assert read(text) == [(A, 1), (A, None), (B, 65546), 8, 9]


def test_ios_xr():
    text = f"""\
RP/0/RP0/CPU0:r1#show bgp all all
Mon Mar  2 10:15:00.120 UTC

Address Family: VPNv4 Unicast
-----------------------------
   Network            Next Hop            Metric LocPrf Weight Path
*> 10.9.0.0/16        192.0.2.2                0             0 9 i

Address Family: IPv4 Unicast
----------------------------
BGP router identifier 192.0.2.9, local AS number 7
Table ID: 0xe0000000   RD version: 3
BGP NSR/ISSU Sync-Group versions 0/0
Status codes: s suppressed, d damped, h history, * valid, > best
              i - internal, r RIB-failure, S stale, N Nexthop-discard
   Network            Next Hop            Metric LocPrf Weight Path
*> {A}        0.0.0.0                  0         32768 i
N i                   192.0.2.2                     100      0 5 1 i
S> {B}      2001:db8:aaaa:bbbb::1
                                               0             0 2 ?

Processed 2 prefixes, 3 paths
"""
    assert read(text) == [(A, 7), (A, 1), (B, 2)]


def test_cisco_leaves_out_a_classful_length():
    networks = "0.0.0.0", "10.0.0.0", "172.16.0.0", "192.0.2.0", "10.1.0.0"
    rows = "".join(f"*> {each:17}192.0.2.1{0:32} 1 i\n" for each in networks)
    prefixes = "0.0.0.0/0", "10.0.0.0/8", "172.16.0.0/16", "192.0.2.0/24"
    assert read(rows) == [*((prefix, 1) for prefix in prefixes), 5]


GOOD = f"*> {A}      192.0.2.1                0             0 1 i\n"
FURTHER = "*                   192.0.2.2                0             0 2 i\n"


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (f"*> {A}      0.0.0.0                          32768 i\n", [1]),
        (f"*> {A} 0.0.0.0 0 32768 i\n", [1]),
        (f"*> {A}  0.0.0.0  0 32768 i\n", [1]),
        (f"*> {A}      192.0.2.1                      0 64512 i\n", [1]),
        (GOOD + GOOD[:-3], [(A, 1), 2]),
        (f"*> 192.168.100.128/25\n{GOOD}*> 192.168.100.128/25\n", [1, (A, 1), 3]),
        (f"{GOOD}--More-- {GOOD}{FURTHER}", [(A, 1), 2, 3]),
        (GOOD + GOOD.replace("/16", "/99") + FURTHER, [(A, 1), 2, 3]),
        (f"{A},5\n{GOOD}", [1, (A, 1)]),
        (f"route: {A}\n\norigin: AS1\n\nroute: {A}\norigin: AS1\norigin: AS2\n", [1, 3, 5]),
        (
            f"{A} unicast [up 05:31] * (100) [AS1i]\n{B} unicast [up 05:31] * (100) [AS6",
            [(A, 1), 2],
        ),
        (f"route: {A}\norigin: AS1\n\n  route6: {B}\n  origin: AS2\n", [(A, 1), 4]),
        (f"route: {A}\norigin: AS1\nsource: X\n\troute6: {B}\n\torigin: AS2\n", [4, (A, 1)]),
        (f"route: {A}\norigin: AS1\n\nfd00::/8 AS2\n", [(A, 1), 4]),
        (f"{A} unicast [up 05:31] * (100) [AS1i]\n\t{B} unicast [up", [(A, 1), 2]),
        (f"BGP4MP|1|W|::1|5|{B}BGP4MP|1|A|::1|5|{A}|5 1|IGP|::1|\n", [1]),
        (f"{A} blackhole [static1 05:31] * (200)\n", [1]),
        (f"TABLE_DUMP2|1|B|::1|5|{A}|5 6", [1]),
        (f"TABLE_DUMP2|1|B|::1|5|{A}|5 1|IGP|\nTABLE_DUMP2|1|B|::1", [(A, 1), 2]),
        (f"{A} unicast [up 05:31] * (100) [AS1i]\n    unicast [up", [(A, 1), 2]),
        (f"{GOOD}*> 10.1.", [(A, 1), 2]),
        (f'{{"routes": {{\n"{A}": [{{"path": "1"}}],\n"{B}": [{{"weight": 5}}]}}}}', [(A, 1), 3]),
        (f"prefix,as_path\n{A},\n{A},64496.0\n{A},5 x\n{A},5,6\n", [2, 3, 4, 5]),
    ],
)
def test_a_row_that_does_not_show_its_origin_is_bad(text, rows):
    assert read(text) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"ip prefix-list NN permit {A} le 24", "line 1: a prefix list has no origins"),
        (f"!\nipv6 prefix-list AS5 seq 5 permit {B}", "line 2: a prefix list has no origins"),
        (f"prefix-set AS5\n {A} le 24,\nend-set", "line 2: a prefix list has no origins"),
        (f"{A}  *[BGP/170] 00:01:02, localpref 100\n  AS path: 5 1 I", "line 1: there is no AS"),
        (f" * >      {A}    192.0.2.1   0   -   100   0   65001 i", "line 1: columns"),
        (f'```\n{{\n"network": "{A}",\n"weight": 5\n}}', "line 1: only comments"),
        (f'Ours\n[{{"prefix": "{A}", "asn": 1}}]', "line 1"),
    ],
)
def test_another_form_is_refused_with_the_known_ones(text, message):
    with pytest.raises(InputError, match=f"^{message}.* known forms are CSV.*RPSL.*bgpdump -m"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EVPN, "no IPv4 or IPv6 unicast table"),
        ("BGP router identifier 192.0.2.9, local AS number 7\nNeighbor V AS\n", "no IPv4 or IPv6"),
        ("aut-num: AS1\n", "no route or route6 object"),
        (f'{{"ipv4Multicast": {{"routes": {{"{A}": [{{"path": "1"}}]}}}}}}', "not a unicast table"),
        (f'{{"routes": {{\n"{A}": [{{"path": "1"}}]', "line 2, column"),
    ],
)
def test_a_known_form_without_routes_to_read(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "before", ["", "# ", f"{A},1\n" * 300, GOOD, f"route: {A}\n", '["', "{\n"], ids=range(7)
)
@pytest.mark.parametrize("filling", "a 1\0")
def test_an_endless_line_is_refused_without_reading_it(before, filling):
    text = io.StringIO(before + filling * 10 * LONGEST_LINE)
    with pytest.raises(InputError, match="over 65,536 characters"):
        list(read_entries(text, None))
    assert text.tell() < 3 * LONGEST_LINE


def test_the_longest_line_and_json_on_one_line_are_read():
    assert read(f"{A},1,".ljust(LONGEST_LINE, "x") + f"\n{B},2,x") == [(A, 1), (B, 2)]
    assert read(json.dumps([[A, 1]] * 10_000)) == [(A, 1)] * 10_000


def test_listed_routes_all_have_an_origin(tmp_path):
    def listed(content):
        (tmp_path / "routes").write_bytes(content)
        with opened(tmp_path / "routes") as (start, stream):
            rows = list(listed_routes(start, stream))
        return [row.line if isinstance(row, BadRow) else (str(row[0]), row[1]) for row in rows]

    dump = b"".join(mrt_table((A, 5, [5, 1]), (A, 5, [5, {1}]), (A, 5, [])))
    assert listed(dump) == [(A, 1), 2, 3]
    assert listed((GOOD + GOOD.replace(" 1 i", " {1} i")).encode()) == [(A, 1), 2]
    with pytest.raises(InputError, match="cut off"):
        listed(dump[:-1])


PIECES = [HEADER, GOOD, FURTHER, A, "*>", "route:", "origin:", "BIRD 2 ready.\n", "BGP4MP|1|A|"]
PIECES += ['{"routes": {', "Prefix AS path\n", " unicast [a b] (1)", " " * 20, *'1i \t\n|{}[]"+.']


@given(st.lists(st.sampled_from(PIECES)))
def test_any_text_gives_only_the_prefix_that_is_in_it(pieces):
    with suppress(InputError):
        assert all(isinstance(row, int) or row[0] == A for row in read("".join(pieces), 1))
