import pytest

from rpvalidator.model.times import DAY, HOUR


@pytest.fixture
def isp(lab):
    return lab.ca("isp", "10.0.0.0/8", "AS64496")


def ends(cli, *arguments):
    listed = cli("expiring", "--format", "json", *arguments).json
    return [(each.get("prefix", each["type"]), each["link"], each["link_uri"]) for each in listed]


def test_each_kind_of_link_is_named_soonest_first(lab, isp, cli):
    def holder(number, **terms):
        authority = isp.ca(f"ca{number}", f"10.{number}.0.0/16", **terms)
        authority.ca(f"below{number}").roa(64500 + number, f"10.{number}.0.0/16")
        return authority

    roa = isp.roa(64496, "10.0.0.0/16", not_after=lab.now + 3 * HOUR)
    certified = holder(1, not_after=lab.now + 4 * HOUR)
    manifest, signer, crl = holder(2), holder(3), holder(4)
    holder(5)
    manifest.publish(next_update=lab.now + 5 * HOUR)
    signer.publish(not_after=lab.now + 6 * HOUR)
    lab.practice.manifest_life = 7 * HOUR
    crl.publish(next_update=lab.now + 2 * DAY)
    lab.practice.manifest_life = 2 * DAY
    lab.validate()
    expected = [
        ("10.0.0.0/16", "ee-certificate", isp.directory + roa),
        ("10.1.0.0/16", "ca-certificate", certified.certificate_uri),
        ("10.2.0.0/16", "manifest", manifest.directory + "ca2.mft"),
        ("10.3.0.0/16", "manifest", signer.directory + "ca3.mft"),
        ("10.4.0.0/16", "crl", crl.directory + "ca4.crl"),
    ]
    assert ends(cli) == ends(cli, "--prefix", "10.0.0.0/8") == expected
    assert ends(cli, "--within", "150m") == expected[:1]
    assert ends(cli, "--asn", "AS64503") == ends(cli, "--prefix", "10.3.1.0/24") == expected[3:4]
    assert ends(cli, "--asn", "AS64503", "--prefix", "10.4.0.0/16") == []
    assert "10.4.0.0/16 AS64504" in cli("expiring", "--format", "table").out

    # What is foretold is what then happens.
    lab.wait(DAY)
    assert lab.sync().asns == {64505}


def test_under_the_warn_policy_a_stale_manifest_ends_nothing(lab, isp, cli):
    isp.roa(64496, "10.0.0.0/16")
    isp.publish(next_update=lab.now + 5 * HOUR)
    lab.validate(policy="warn")
    assert ends(cli) == []
    assert "Nothing lapses" in cli("expiring", "--format", "table").err


def test_vrp_lasts_as_long_as_its_last_roa(lab, isp, cli):
    isp.roa(64496, "10.0.0.0/16", "10.1.0.0/16", not_after=lab.now + 3 * HOUR)
    isp.roa(64496, "10.0.0.0/16")
    lab.validate()
    assert [each[0] for each in ends(cli)] == ["10.1.0.0/16"]
    assert [each[0] for each in ends(cli, "--asn", 64496)] == ["10.1.0.0/16"]


def test_router_keys_and_aspas(lab, isp, cli):
    isp.router(64496, not_after=lab.now + 3 * HOUR)
    name = isp.aspa(64496, 64500, 64501, not_after=lab.now + 4 * HOUR)
    lab.validate()
    assert [each[0] for each in ends(cli)] == ["router_key", "aspa"]
    header, _, aspa = cli("expiring").out.splitlines()
    assert header == "type,asn,prefix,maxLength,ski,providers,expires,link,link_uri,uri"
    location = isp.directory + name
    assert (
        aspa
        == f"aspa,64496,,,,64500 64501,{lab.now + 4 * HOUR},ee-certificate,{location},{location}"
    )
