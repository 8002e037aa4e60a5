import json

import pytest

from rpvalidator.explain.by_payload import explain
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import DAY, HOUR, format_time
from rpvalidator.monitoring.report import html
from rpvalidator.store.result.published import open_published

NOC = {"FN": "Network Operations", "EMAIL": "noc@example.net"}


@pytest.fixture
def isp(lab):
    lab.ca("other", "172.16.0.0/12").roa(64511, "172.16.0.0/12")
    return lab.ca("isp", "10.0.0.0/8", "2001:db8::/32", "AS64496")


@pytest.fixture
def ask(cli):
    def asking(*query):
        output = cli("explain", *query, "--format", "json")
        assert output.code == 0, output.err
        text = cli("explain", *query).out
        assert text.startswith(output.json["summary"])
        for explained in output.json["missing"]:
            assert all(part in text for part in explained["causes"][0]["message"].split(": ", 1))
        return output.json

    return asking


def only_cause(answer):
    (explained,) = answer["missing"]
    return explained["causes"][0]


def steps(explained):
    return [(link["kind"], link["status"]) for link in explained["chain"]]


def test_chain_has_each_links_resources_and_expiry(lab, isp, ask):
    name = isp.roa(64496, "10.1.0.0/16-24", "10.2.0.0/16", not_after=lab.now + DAY)
    lab.validate()
    (explained,) = ask("10.1.2.0/24")["present"]
    assert explained["payloads"] == [
        {"type": "vrp", "asn": 64496, "prefix": "10.1.0.0/16", "maxLength": 24}
    ]
    assert steps(explained) == [("trust anchor", "valid"), ("CA", "valid"), ("ROA", "valid")]
    anchor, authority, roa = explained["chain"]
    assert anchor["resources"] == ["0.0.0.0/0", "::/0", "AS1-AS4294967295"]
    assert authority["resources"] == ["10.0.0.0/8", "2001:db8::/32", "AS64496"]
    assert authority["crl_next_update"] == format_time(lab.now + 2 * DAY)
    assert (roa["uri"], roa["not_after"]) == (isp.directory + name, format_time(lab.now + DAY))
    assert explained["expires"] == lab.now + DAY


def test_resource_in_question_is_shown_among_many(lab, ask):
    many = [f"10.{number}.0.0/24" for number in range(100)]
    lab.ca("registry", *many).roa(64496, many[90])
    lab.validate()
    link = ask(many[90])["present"][0]["chain"][1]
    assert (link["resources"][0], link["resource_count"]) == (many[90], 100)
    assert len(link["resources"]) < 20


def test_as_has_its_vrps_keys_and_providers(lab, isp, ask):
    isp.roa(64496, "2001:db8::/32")
    isp.router(64496)
    isp.aspa(64496, 64500, 64501)
    isp.revoke(isp.aspa(64496, 64502))
    isp.revoke(isp.router("AS64496"))
    lab.validate()
    answer = ask("as64496")
    assert [t["payloads"][0]["type"] for t in answer["present"]] == ["vrp", "router_key", "aspa"]
    assert answer["present"][2]["payloads"][0]["providers"] == [64500, 64501]
    assert {t["payloads"][0]["type"] for t in answer["missing"]} == {"router_key", "aspa"}


def test_rejected_roa_has_rule_section_time_and_contact(lab, isp, ask):
    isp.ghostbusters(NOC)
    name = isp.roa(64496, "10.1.0.0/16")
    lab.validate()
    isp.revoke(name)
    lab.wait(60)
    since = format_time(lab.validate().summary.run.validated_at)
    lab.wait(60)
    lab.validate()
    for query in ("10.1.0.0/16", "64496", isp.directory + name):
        (explained,) = ask(query)["missing"]
        (cause,) = explained["causes"]
        assert (cause["code"], cause["reference"]) == ("path.revoked", "RFC 6487 7.2")
        assert cause["since"] == explained["lost_at"] == since
        assert [each["email"] for each in explained["contacts"]] == [["noc@example.net"]]


@pytest.mark.parametrize(
    ("prefix", "defect", "code"),
    [
        ("10.1.0.0/16-8", None, "roa.max-length"),
        ("10.1.0.0/16", lambda draft: setattr(draft, "version", 1), "cms.version"),
        ("10.1.0.0/16", lambda draft: setattr(draft.certificate, "serial", 0), "cert.serial"),
    ],
)
def test_claim_of_a_malformed_roa_is_read(lab, isp, ask, prefix, defect, code):
    isp.roa(64496, prefix, defect=defect)
    lab.validate()
    assert only_cause(ask("10.1.0.0/16"))["code"] == code


@pytest.mark.parametrize("damage", [lambda data: data + b"\0", lambda data: data[:300]])
def test_claim_of_a_damaged_file_is_read(lab, isp, ask, damage):
    location = isp.directory + isp.roa(64496, "10.1.0.0/16")
    lab.publish()
    lab.repository.files[location] = damage(lab.repository.files[location])
    lab.validate()
    assert only_cause(ask("10.1.0.0/16"))["letter"] == "C"


def test_unlisted_roa(lab, isp, ask):
    lab.publish()
    name = isp.roa(64496, "10.1.0.0/16")
    isp.changed, lab.repository.files[isp.directory + name] = False, isp.products[name]
    lab.validate()
    assert only_cause(ask("10.1.0.0/16"))["code"] == "manifest.unlisted-files"


@pytest.mark.parametrize("letter", "BDFG")
def test_roa_in_a_failed_point(lab, isp, ask, letter):
    isp.ghostbusters(NOC)
    isp.roa(64496, "10.1.0.0/16")
    isp.roa(64497, "10.2.0.0/16")
    publish_with_warning(isp, letter)
    lab.validate()
    answer = ask("10.1.0.0/16")
    assert (only_cause(answer)["letter"], only_cause(answer)["action"]) == (letter, "used nothing")
    (contact,) = answer["missing"][0]["contacts"]
    assert (contact["name"], contact["validated"]) == (NOC["FN"], False)


def test_contact_that_the_ca_did_not_sign_is_not_given(lab, isp, ask):
    stranger = lab.ca("stranger", "192.0.2.0/24")
    isp.roa(64496, "10.1.0.0/16")
    publish_with_warning(isp, "B")
    lab.repository.files[isp.directory + "x.gbr"] = stranger.products[stranger.ghostbusters(NOC)]
    lab.validate()
    assert ask("10.1.0.0/16")["missing"][0]["contacts"] == []


def test_new_version_is_held_back_by_the_last_good_copy(lab, isp, ask):
    isp.roa(64496, "10.1.0.0/16", file="one.roa")
    lab.validate()
    lab.wait(60)
    isp.roa(64496, "10.1.0.0/16", "10.3.0.0/16", file="one.roa")
    isp.roa(64497, "10.2.0.0/16", file="two.roa")
    publish_with_warning(isp, "D")
    lab.validate()
    assert only_cause(ask("10.3.0.0/16"))["action"] == "used the last good copy"
    kept = ask("10.1.0.0/16")
    assert kept["missing"] == []
    assert kept["present"][0]["chain"][1]["findings"][0]["letter"] == "D"
    assert ask(isp.directory + "one.roa")["summary"].startswith("An earlier version")
    assert only_cause(ask(isp.directory + "two.roa"))["letter"] == "D"
    (suspect,) = ask("10.2.0.0/16")["suspects"]
    assert suspect["causes"][0]["letter"] == "D"


def test_roa_two_levels_below_a_rejected_certificate(lab, isp, ask):
    isp.ghostbusters(NOC)
    greedy = isp.ca("greedy", "10.1.0.0/16", "11.0.0.0/8")
    customer = greedy.ca("customer", "10.1.1.0/24")
    customer.ghostbusters({"FN": "Customer", "TEL": "tel:+1-555-0100"})
    name = customer.roa(64499, "10.1.1.0/24")
    lab.validate()
    for query in ("10.1.1.0/24", "AS64499", customer.directory + name):
        answer = ask(query)
        cause, (explained,) = only_cause(answer), answer["missing"]
        assert (cause["code"], cause["uri"]) == ("resources.overclaim", greedy.certificate_uri)
        assert steps(explained)[2:] == [
            ("CA", "invalid"),
            ("CA", "unreached"),
            ("ROA", "unreached"),
        ]
        assert [each["name"] for each in explained["contacts"]] == ["Customer", NOC["FN"]]
        assert answer["suspects"] == []
    assert only_cause(ask(customer.directory))["code"] == "resources.overclaim"


def test_roa_below_a_failed_point(lab, isp, ask):
    isp.ca("customer", "10.1.0.0/16").roa(64499, "10.1.0.0/16")
    publish_with_warning(isp, "G")
    lab.validate()
    assert only_cause(ask("AS64499"))["letter"] == "G"


def test_rejected_holder_is_named_though_its_repository_was_never_fetched(lab, isp, ask):
    far = isp.ca("far", "10.1.0.0/16", repository=lab.new_repository("far"), not_after=lab.now + 1)
    far.roa(64499, "10.1.0.0/16")
    lab.validate()
    (suspect,) = ask("10.1.0.0/24")["suspects"]
    assert (suspect["uri"], suspect["causes"][0]["code"]) == (far.certificate_uri, "path.expired")
    assert ask("10.2.0.0/24")["suspects"] == []


def test_holder_whose_repository_cannot_be_fetched(lab, server, isp, ask):
    repository = lab.new_repository("far")
    isp.ca("far", "10.1.0.0/16", repository=repository).roa(64499, "10.1.0.0/16")
    lab.repositories.remove(repository)
    lab.validate()
    (suspect,) = ask("10.1.0.0/16")["suspects"]
    assert [each["code"] for each in suspect["causes"]] == ["manifest.none", "fetch.status"]
    assert "fetch.status" in {each["code"] for each in ask(repository.notify)["findings"]}


def test_withdrawn_roa_is_found_in_the_history(lab, isp, ask):
    name = isp.roa(64496, "10.1.0.0/16")
    lab.validate()
    lab.wait(60)
    isp.withdraw(name)
    when = format_time(lab.validate().summary.run.validated_at)
    for query in ("10.1.0.0/24", "AS64496", isp.directory + name):
        answer = ask(query)
        cause = only_cause(answer)
        assert (cause["message"], cause["since"]) == ("the object was withdrawn", when)
        assert steps(answer["missing"][0])[1:] == [("CA", "valid"), ("ROA", "vanished")]


def test_roa_whose_ca_lost_its_certificate(lab, isp, ask):
    isp.roa(64496, "10.1.0.0/16")
    lab.validate()
    lab.wait(60)
    lab.anchor.withdraw("isp.cer")
    lab.validate()
    cause = only_cause(ask("10.1.0.0/16"))
    assert (cause["message"], cause["uri"]) == (
        "the certificate was withdrawn",
        isp.certificate_uri,
    )


def test_rejected_roa_is_no_loss_while_another_gives_its_vrp(lab, isp, ask):
    isp.revoke(isp.roa(64496, "10.1.0.0/16"))
    isp.roa(64496, "10.1.0.0/16")
    lab.validate()
    answer = ask("10.1.0.0/16")
    assert (len(answer["present"]), answer["missing"]) == (1, [])


def test_roa_that_expired_after_the_run(lab, isp):
    name = isp.roa(64496, "10.1.0.0/16", not_after=lab.now + 2 * HOUR)
    lab.validate()
    with open_published(lab.data_dir, lab.now + 3 * HOUR) as published:
        (explained,) = explain(published, 64496).missing
    assert (explained.causes[0].uri, explained.causes[0].since) == (
        isp.directory + name,
        lab.now + 2 * HOUR,
    )


def test_local_exceptions(lab, isp, ask, cli, tmp_path):
    name = isp.roa(64496, "10.1.0.0/16", "10.2.0.0/16")
    lab.publish()
    slurm = {
        "slurmVersion": 1,
        "validationOutputFilters": {
            "prefixFilters": [{"prefix": "10.1.0.0/16"}],
            "bgpsecFilters": [],
        },
        "locallyAddedAssertions": {
            "prefixAssertions": [{"prefix": "10.1.0.0/16", "asn": 64500}],
            "bgpsecAssertions": [],
        },
    }
    (tmp_path / "slurm.json").write_text(json.dumps(slurm))
    assert cli("sync", *lab.arguments(), "--jobs", 1, "--slurm", tmp_path / "slurm.json").code == 0
    answer = ask("10.1.0.0/16")
    assert only_cause(answer)["message"] == "a SLURM filter removes it"
    assert [(t["uri"], t["chain"], t["expires"]) for t in answer["present"]] == [(None, [], None)]
    answer = ask(isp.directory + name)
    assert [each["prefix"] for each in answer["missing"][0]["payloads"]] == ["10.1.0.0/16"]
    assert [each["prefix"] for each in answer["present"][0]["payloads"]] == ["10.2.0.0/16"]


def test_more_specifics_only_when_asked_for(lab, isp, ask):
    isp.roa(64496, "10.1.0.0/16")
    isp.revoke(isp.roa(64496, "10.2.0.0/16"))
    lab.validate()
    answer = ask("10.0.0.0/8")
    assert answer["present"] == answer["missing"] == []
    assert "more specific" in answer["summary"]
    answer = ask("10.0.0.0/8", "--more-specifics")
    assert answer["summary"] == "10.0.0.0/8: 1 VRP served, 1 missing."


def test_uris_of_other_things(lab, isp, ask):
    lab.validate()
    assert steps(ask(lab.anchor.certificate_uri)["present"][0]) == [("trust anchor", "valid")]
    assert ask(isp.certificate_uri)["present"][0]["chain"][-1]["crl_next_update"]
    assert steps(ask(isp.directory + "isp.crl")["present"][0])[-1] == ("CRL", "valid")
    assert ask(isp.directory.rstrip("/"))["present"][0]["uri"] == isp.certificate_uri
    assert "is not in the cache" in ask(isp.directory + "never.roa")["summary"]


@pytest.mark.parametrize("query", ["banana", "10.0.0.1/8", "ftp://host/x", "AS99999999999", ""])
def test_bad_query_gets_one_line(cli, query):
    output = cli("explain", query)
    assert (output.code, output.out, output.err.count("\n")) == (2, "", 1)


def test_before_any_run(cli):
    output = cli("explain", "AS64496")
    assert output.code == 1
    assert "rpvalidator sync" in output.err


def test_publishers_text_stays_text(lab, isp, cli):
    isp.ghostbusters({"FN": "<script>\x1b[2J\u202e", "EMAIL": "noc@example.net"})
    isp.revoke(isp.roa(64496, "10.1.0.0/16"))
    lab.validate()
    with open_published(lab.data_dir, int(lab.clock)) as published:
        macros = html.environment().get_template("macros.html").module
        page = macros.explanation(explain(published, 64496))
    assert r"&lt;script&gt;\x1b[2J\u202e" in page
    assert r"<script>\x1b[2J\u202e" in cli("explain", "AS64496").out


def test_second_crl_on_a_manifest_has_that_rule_as_its_cause(lab, isp, ask):
    isp.publish()
    crl = isp.products["another.crl"] = lab.repository.files[isp.directory + isp.crl_name]
    isp.publish()
    lab.repository.files[isp.directory + "unlisted.crl"] = crl
    lab.validate()
    assert only_cause(ask(isp.directory + "another.crl"))["code"] == "manifest.second-crl"
    assert only_cause(ask(isp.directory + "unlisted.crl"))["code"] == "manifest.unlisted-files"
    assert not ask(isp.directory + isp.crl_name)["missing"]
