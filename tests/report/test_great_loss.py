"""The short cuts that spare the decoding of a lost registry change no answer."""

from itertools import product

import pytest

from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.objects import lenient
from rpvalidator.store.result import search


@pytest.mark.parametrize("loss", ["revoked", "stale"])
def test_only_the_roas_that_the_history_cannot_account_for_are_decoded(lab, cli, monkeypatch, loss):
    lab.begin_ago(2 * HOUR)
    registry = lab.ca("registry", "10.0.0.0/8", file="registry.cer")
    plain, grown, faulty = (registry.ca(name) for name in ("plain", "grown", "faulty"))
    for asn, ca in enumerate((plain, grown, faulty, plain.ca("below")), 1):
        ca.roa(asn, f"10.{asn}.0.0/16", f"10.{asn}.1.0/24")
    faulty.revoke(faulty.roa(3, "10.3.3.0/24"))
    lab.new_anchor("other").roa(9, "192.0.2.0/24")
    lab.publish()
    registry.publish(next_update=lab.now + (HOUR if loss == "stale" else DAY))
    lab.validate()
    lab.wait(2 * HOUR)
    grown.roa(2, "10.2.2.0/24")
    if loss == "revoked":
        lab.anchor.revoke("registry.cer")
    lab.validate()

    decoded, origins_in = [], lenient.origins_in
    monkeypatch.setattr(lenient, "origins_in", lambda d: decoded.append(d) or origins_in(d))
    quick = cli("report", "--format", "json").json
    assert sorted(origins_in(each)[0] for each in decoded) == [2, 3, 3]
    assert (quick["totals"]["vrps_lost"], quick["totals"]["vrps_never_served"]) == (8, 2)
    monkeypatch.setattr(search, "departed_points", lambda published: [])
    assert cli("report", "--format", "json").json["repositories"] == quick["repositories"]


def test_the_filter_passes_every_roa_that_overlaps(lab):
    addresses = ("0.0.0.0/32", "10.10.92.128/32", "46.255.0.1/32", "2001:db8::1/128")
    lengths = (0, 1, 7, 8, 9, 15, 16, 17, 24, 32)
    prefixes = {Prefix.parse(a).shortened(n) for a, n in product(addresses, lengths)}
    prefixes |= set(map(Prefix.parse, addresses))
    roas = {each: lab.anchor.products[lab.anchor.roa(64496, str(each))] for each in prefixes}
    for asked, (held, data) in product(prefixes, roas.items()):
        if asked.covers(held) or held.covers(asked):
            assert lenient.origins_filter((), [asked])(data)
    data = roas[Prefix.parse("10.10.92.0/24")]
    assert not lenient.origins_filter([64497], [Prefix.parse("10.11.0.0/16")])(data)
    for asn in (0, 46, 128, 64496, 2**32 - 1):
        data = lab.anchor.products[lab.anchor.roa(asn, "10.0.0.0/8")]
        assert lenient.origins_filter([asn], ())(data)
