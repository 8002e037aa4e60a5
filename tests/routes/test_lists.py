import io
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import BadRow
from rpvalidator.routes.readers.csv_lists import read_list
from rpvalidator.routes.readers.json_lists import read_json

A, B = "10.0.0.0/8", "2001:db8::/32"


def read(text):
    text = text.replace("<A>", A).replace("<B>", B)
    rows = read_json(text) if text.startswith(("[", "{")) else read_list(io.StringIO(text))
    return [row.line if isinstance(row, BadRow) else (str(row.prefix), row.origin) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        "<A>,1\n<B>,65546",
        "as1;<A>\nAS 65546;2001:DB8:0::/32\n",
        "<A> => AS1\n<B>=>1.10\n",
        "; from rib.20260101.0600.bz2\n; 2\n;\n<A>\t1\n;<A>\t2\n<B>\t65546\n; end; 7\n",
        "% of 2026.01.01.0\n% asn,count,prefix\n1,7,<A>\n% <A>,2\n65546,7,<B>\n",
        "; ours\n;<A>;1\n; theirs\n;<B>;65546\n",
        "<A> -> AS1\n<B> -> 1.10\n",
        "<A> AS 1 # ours, 5\n\n// theirs\n65546, <B>\n",
        "ASN,IP Prefix,Max Length,Trust Anchor,Expires\nAS1,<A>,8,x,9\nAS65546,<B>,48,x,9\n",
        "AS1,<A>,8\nAS65546,<B>,48\n",
        "sep=;\nRoutes of 01/02/2026;;\n;;\nID;PREFIX;Origin-AS\n7;<A>;1\n;;\n8;<B>;65546\n",
        "note,prefix,asn\na,<A>,1\n  # old,<A>,2\n b,<B>,65546\n",
        "id prefix asn\n7 <A> 1\n // <A> 2\n 8 <B> 65546\n",
        "Netz\tKunde\n<A>\t1\n<B>\t65546\n",
        "# prefix,peer_as,asn\n<A>,5,1\n<B>,5,65546\n",
        "link,prefix,origin,origin_as\n9.0.0.0/30,<A>,IGP,1\n9.0.0.0/30,<B>,IGP,65546\n",
        'note,prefix,asn\n"a, b\nc","<A>"," 1"\n"""",<B>,65546\n',
        'prefix,asn,note\n<A>,1,"never closed\n<B>,65546,x\n',
        "prefix,asn,note\n<A>,1,a, b\nprefix,asn,note\n<B>,65546\n",
        "| Prefix | ASN |\n|---|---|\n| <A> | 1 |\n| <B> | 65546 |\n",
        "IP Prefix    Origin AS    Max Length\n<A>   1   8\n<B>   65546   48\n",
        "<A> 1 ours\n<B> 65546 theirs\n",
        "prefix,peer_asn,as_path\n<A>,5,5 1\n<B>,5,65546\n",
        "prefix,path,med,origin\n<A>,5 1,100,IGP\n<B>,5 {6} 1.10,100,IGP\n",
        "prefix,as_path,asn\n<A>,5 1 i,1\n<B>,,65546\n",
        'prefix,asn,as path\n<A>,1,"[5, 1]"\n<B>,65546,(7 8)\n',
        "prefix,asn,path\n<A>,1,/etc/r2\n<B>,65546\n",
        "prefix,origin,as path\n<A>,0,5 1\n<B>,2,5 65546\n",
        "prefix,origin,as path\n<A>,IGP,5 1\n<B>,65546,5 65546\n",
        "prefix,asn,origin\n<A>,1,0\n<B>,65546,RIPE\n",
        "prefix,as,origin as\n<A>,5,1\n<B>,5,65546\n",
        "prefix,network,asn\n<A>,0.0.0.0/0,1\n<B>,::/0,65546\n",
        "Prefix ASN AS path\n<A> 1 5 1\n<B> 65546 65546\n",
        "<A> AS1 24\n<B> AS65546 (48)\n",
        "prefix,asn,as path\n<A>,1,5 → 1,ours\n<B>,65546,5 65546 (x3)\n",
        "<A>,AS1,700\n<B>,AS65546,701\n",
        "<A> 1 2026-01-01\n<B> 65546 192.0.2.1 # was 5, <A>\n",
        '[{"prefix": "<A>", "origin": 0, "as_path": "5 1"}, {"net": "<B>", "path": [5, 65546]}]',
        '{"of": "<A>", "roas": [["<A>", 1], ["<B>", 65546]], "aspas": [{"providers": [1, 2]}]}',
        "Prefix AS path\n<A> 5 1\n<B> 65546\n",
        "Prefix AS path\n<A> 1\n<B> 5 6 65546\n",
        '[{"prefix": "<A>", "asn": 1},\n {"ASN": 1.10, "Prefix": "<B>"}]',
        '{"routes": [{"asn": "AS1", "prefix": "<A>"}, {"asn": "AS65546", "prefix": "<B>"}]}',
        '{"validated_routes": [{"route": {"origin_asn": "AS1", "prefix": "<A>"}}, "<B> => 65546"]}',
        '{"prefix": "<A>", "asn": 1}\n{"prefix": "<B>", "asn": 65546}\n',
        '[["<A>", 1], [65546, "<B>"]]',
    ],
)
def test_the_same_two_routes(text):
    assert read(text) == [(A, 1), (B, 65546)]


@pytest.mark.parametrize(
    "row",
    [
        "10.0.0.1/8,1",
        "10.0.0.0/33,1",
        "10.0.0/8,1",
        "10.0.0.0,1",
        "nonsense,1",
        "<A>,",
        "<A>,x",
        "<A>,4294967296",
        "<A>,-1",
        "<A>,64496.0",
        "<A>,3.356",
        '<A>,"64,496"',
        "<A>",
    ],
)
def test_a_bad_row_is_named_wherever_it_stands(row):
    assert read(f"{row}\n<A>,1\n\n{row}\n<B>,2\n") == [1, (A, 1), 4, (B, 2)]
    assert read(f"prefix,asn\n{row}\n<A>,1\n") == [2, (A, 1)]


def test_a_second_number_is_not_dropped():
    assert read("<A>,1\n<A>,64,496\n") == read("<A> 1\n<A> 2 3\n") == [(A, 1), 2]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("prefix,asn,as path", "<A>,64500,64500 64512"),
        ("prefix,asn,as path", "<A>,64500,64500 {64500}"),
        ("prefix,asn,as path", "<A>,64500,64500,64512"),
        ("prefix,asn,as path", "<A>,64500,64500 then 64512"),
        ("prefix,asn,path", '<A>,64500,"[64500, 64512]"'),
        ("prefix,origin,path", "<A>,64500,64500_64512"),
        ("prefix,as path", '<A>,"[64500, 64512]"'),
        ("Prefix ASN AS path", "<A> 64500 64500 64512"),
        ("prefix,asn,as path", "<A>,64500 64501,64512"),
        ("prefix,origin", "<A>,0"),
        ("prefix,asn,origin", "<A>,64500,64512"),
        ("prefix,asn,asn", "<A>,64500,64512"),
        ("prefix,asn", "<A>,64500,64512"),
        ("prefix,asn,prefix,asn", "<A>,1,<B>,1"),
        ("route,route6,origin", "<A>,<B>,64500"),
        ("prefix,asn,note", "<A>,1,x,<B>,2"),
        ("", "<A> AS64500 64512"),
        ("", "<A> AS64500 -> 64512"),
        ("", "<A> 64500 {64512,64513}"),
        ("", "AS64500 64512 <A>"),
        ("", "<A>,AS64500,64500 64512"),
    ],
)
def test_a_row_with_a_second_origin_or_route_is_bad(header, row):
    assert read(f"{header}\n{row}\n{row}\n") == [2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "<A> => 1\n<B> => 64512 10.3.0.0/16 => 1",
        "<A>,1\n<B>,2,10.3.0.0/16,1",
        "<A>,1,ours\n<B>,2,10.3.0.0/16 => 1",
        "<A> 1 ours\n<B> 64500 64512",
        "<A>,AS1,ours\n<B>,AS2,AS3",
        '[["<A>", 1],\n{"prefix": "<B>", "asn": 64500, "as_path": [64500, 64512]}]',
        '[["<A>", 1],\n{"prefix": "<B>", "origin": 0}]',
        '[["<A>", 1],\n{"prefix": "<B>", "asn": 1, "asn": 2}]',
        '[["<A>", 1],\n{"prefix": "<B>", "asn": 1, "prefix": "<A>"}]',
        '[["<A>", 1],\n{"route": "<A>", "route6": "<B>", "asn": 1}]',
    ],
)
def test_a_good_first_row_does_not_vouch_for_the_second(text):
    assert read(text) == [(A, 1), 2]


def test_a_path_does_not_run_into_the_next_column():
    assert read("Prefix  ASN  Path  Note\n<A> 1 1 x\n<B> 6 6 7 y\n") == [(A, 1), 3]


def test_a_prefix_above_the_header_is_no_title():
    assert read("<B>\nprefix,asn\n<A>,1\n") == [1, (A, 1)]


def test_a_bad_json_item_is_named_by_its_line():
    assert read('[\n["<A>", 1],\n{"asn": 1},\n["<A>", true],\nnull]') == [(A, 1), 3, 4, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<A>,24,1\n", "line 1: columns 2 and 3 look alike"),
        ("<A> 64500 64501\n", "line 1: columns 2 and 3 look alike"),
        ("prefix,max length\n<A>,24\n", "line 2: no column is the origin AS"),
        ("prefix,weight\n<A>,32768\n", "line 2: no column is the origin AS"),
        ("Prefix Peer AS\n<A> 5\n", "line 2: no column is the origin AS"),
        ("Prefix Max Length\n<A> 24\n", "line 2: no column is the origin AS"),
        ("Prefix MED AS path\n<A> 5 1\n", "line 2: spaces do not show where the AS path"),
        ("<A>,5 1,100\n", "line 1: a column looks like an AS path"),
        ("<A> via 192.0.2.1 dev eth0 metric 100\n", "line 1: there is no AS number"),
        ("\nhello\n", "line 2: 'hello' is not a prefix"),
        ('[["<A>", 1],\n["<A>"', "line 2, column"),
        ('[["<A>", 1]]\n[["<A>", 2]]', "line 2, column 1"),
        ('{"routes": [["<A>", 1]] x}', "line 1, column 32"),
        (
            '{"v4": {"routes": [["<A>", 1]]}, "v6": {"routes": [["<B>", 1]]}}',
            "outside its first list",
        ),
        (
            '{"routes": [["<A>", 1]], "routes": [["<B>", 1]], "routes": []}',
            "outside its first list",
        ),
        ('{"prefix": "<A>", "asn": 1, "routes": [["<B>", 1]]}', "outside its first list"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_what_cannot_be_told_is_not_guessed(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("text", ["", "\n# nothing\n", "prefix,asn\n", "[]", '{"routes": []}'])
def test_an_empty_list(text):
    assert read(text) == []


@given(st.lists(st.sampled_from(["<A>", "asn", "prefix", "1", *',; \t|"\n#[]{}:\0/²'])))
def test_any_text_gives_only_the_route_that_is_in_it(pieces):
    with suppress(InputError):
        assert all(isinstance(row, int) or row[0] == A for row in read("".join(pieces)))
