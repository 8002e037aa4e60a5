"""rpki-client is an independent judge of both what the lab issues and what we find in it."""

from base64 import b64encode

from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import DAY
from tests.support.peer import run_rpki_client


def issue_a_bit_of_everything(lab):
    isp = lab.ca("isp", "10.0.1.0-10.0.6.255", "2001:db8::/32", "AS64496-AS64499")
    isp.roa(64496, "10.0.1.0/24", "10.0.2.0/23-24", "2001:db8::/32-48")
    isp.roa(0, "10.0.4.0/24", not_after=lab.now + DAY)
    isp.router(64496)
    isp.ghostbusters({"FN": "Operations", "EMAIL": "noc@example.net"})
    # rpki-client 8.2 takes a CA certificate that inherits for one that overclaims.
    customer = isp.ca("customer", "10.0.5.0/24", repository=lab.new_repository("other"))
    customer.roa(4200000000, "10.0.5.0/24")
    isp.revoke(isp.roa(1, "10.0.1.0/24"))
    isp.roa(2, "10.0.7.0/24")
    isp.roa(3, "10.0.1.0/24", not_after=lab.now + 1)
    for letter in "BCDEFG":
        broken = lab.ca(f"broken-{letter}", "11.0.0.0/8")
        broken.roa(4, "11.0.0.0/8")
        publish_with_warning(broken, letter)


def check_agreement(lab):
    issue_a_bit_of_everything(lab)
    ours, theirs = lab.validate(), run_rpki_client(lab.tals, lab.server and lab.server.bundle)
    assert len(ours.full_vrps) == 5
    assert {tuple(roa.values()) for roa in theirs["roas"]} == set(ours.full_vrps)
    assert [(key["asn"], key["pubkey"]) for key in theirs["bgpsec_keys"]] == [
        (key.asn, b64encode(key.public_key).decode()) for key in ours.keys
    ]


def test_the_same_payloads_over_rrdp(lab, server):
    check_agreement(lab)


def test_the_same_payloads_over_rsync(lab, daemon):
    check_agreement(lab)
