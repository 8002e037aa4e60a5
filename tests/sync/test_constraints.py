import pytest

from rpvalidator import InputError
from tests.support.catalogue import provokes
from tests.support.outside import data

PRIVATE = """# Private space only
allow 10.0.0.0/8   # RFC 1918
allow 192.168.0.0 - 192.168.255.255
allow\t64512 - 65534

deny 10.9.0.0/16
DENY 65000
"""


@pytest.fixture
def issued(lab):
    isp = lab.ca("isp")  # a CA may hold more than its products may speak for
    for asn, prefix in enumerate(
        [
            "10.1.0.0/16",
            "192.168.1.0/24",
            "10.9.1.0/24",
            "10.0.0.0/8",
            "11.0.0.0/8",
            "2001:db8::/32",
        ]
    ):
        isp.roa(asn, prefix)
    isp.roa(9, "10.2.0.0/16", "11.0.0.0/8")
    for asn in (1, 64512, 65000):
        isp.aspa(asn, 7)
        isp.router(asn)
    isp.ghostbusters({"FN": "Operations", "EMAIL": "noc@example.net"})
    lab.new_anchor("free").roa(99, "11.0.0.0/8")
    assert lab.validate().codes == set()


@provokes("ta.constraints")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_anchor_held_to_private_space(lab, issued, encoding):
    (lab.tals / "test.constraints").write_text(PRIVATE, encoding, newline="\r\n")
    seen = lab.sync()
    assert (seen.asns, [key.asn for key in seen.keys]) == ({0, 1, 99}, [64512])
    assert [aspa.customer for aspa in seen.aspas] == [64512]
    assert sum(finding.code == "ta.constraints" for finding in seen.findings) == 9
    (lab.tals / "test.constraints").unlink()
    assert lab.sync().codes == set()


def test_a_file_that_only_denies_allows_the_rest(lab, issued):
    (lab.tals / "test.constraints").write_text("deny 10.0.0.0/8\ndeny AS64512 - AS65534\n")
    seen = lab.sync()
    assert (seen.asns, [key.asn for key in seen.keys]) == ({1, 4, 5, 99}, [1])


@pytest.mark.parametrize(
    ("registry", "own_prefix", "own_asn", "foreign_asn"),
    [
        ("afrinic", "2c00::/12", 36864, 27648),
        ("apnic", "2400::/12", 4608, 36864),
        ("arin", "2600::/12", 1, 36864),
        ("lacnic", "2800::/12", 27648, 36864),
        ("ripe", "2a00::/12", 3333, 36864),
    ],
)
def test_the_files_of_rpki_client(lab, registry, own_prefix, own_asn, foreign_asn):
    text = data(f"constraints/{registry}.constraints").read_bytes()
    (lab.tals / "test.constraints").write_bytes(text)
    isp = lab.ca("isp")
    for prefix in ("2c00::/12", "2400::/12", "2600::/12", "2800::/12", "2a00::/12", "10.0.0.0/8"):
        isp.roa(1, prefix)
    for asn in (own_asn, foreign_asn, 64512):
        isp.aspa(asn, 7)
    seen = lab.validate()
    assert (seen.vrps, seen.codes) == ({(1, own_prefix, 12)}, {"ta.constraints"})
    assert [aspa.customer for aspa in seen.aspas] == [own_asn]


@pytest.mark.parametrize(
    "line",
    ["permit 10.0.0.0/8", "allow", "deny 10.0.0.1/8", "deny 9 - 1", "deny 1 -", "deny 1 - ::1"],
)
def test_a_broken_file_stops_the_run(lab, line):
    (lab.tals / "test.constraints").write_text(f"# comment\n{line}\n")
    with pytest.raises(InputError, match=r"test\.constraints: line 2"):
        lab.validate()
