"""What operators ask of a result costs no more than the result holds, whatever is in it."""

import json
import sys
from contextlib import closing

import pytest

from rpvalidator.explain.by_payload import explain
from rpvalidator.explain.claims import AspaClaim
from rpvalidator.explain.expiring import expiring
from rpvalidator.explain.explanation import explanation_record
from rpvalidator.inspection.assessment import assess
from rpvalidator.inspection.reading import read_file
from rpvalidator.model.resources import Prefix
from rpvalidator.monitoring.report.contents import build_report, report_record
from rpvalidator.store.connection import DATABASE_NAME, connect
from rpvalidator.store.result.published import open_published
from rpvalidator.store.result.selection import Selection
from tests.support.lab import Lab
from tests.support.work import assert_linear, work_of

ALL = "10.0.0.0/8"


def apart(count):
    """Prefixes that cannot be merged."""
    return [f"10.{n // 100}.{n % 100 * 2}.0/24" for n in range(count)]


def with_roas(lab, count, *resources):
    isp = lab.ca("isp", *(resources or (ALL, "AS1")))
    return isp, [isp.roa(1, prefix) for prefix in apart(count)]


def all_overclaim(lab, count):
    isp, _ = with_roas(lab, count)
    isp.ghostbusters({"FN": "x" * 10 * count, "EMAIL": "noc@example.net"})
    lab.validate()
    lab.anchor.certify(isp, "11.0.0.0/8")
    lab.validate()


def all_have_the_wrong_hash(lab, count):
    isp, names = with_roas(lab, count)
    lab.publish()
    for name, prefix in zip(names, apart(count), strict=True):
        isp.roa(1, prefix, file=name)
        next(lab.mirror.rglob(name)).write_bytes(isp.products[name])
    lab.sync()


def lost_beside_many_findings(lab, count):
    isp, names = with_roas(lab, count)
    lab.validate()
    for name in names:
        isp.withdraw(name)
        isp.roa(2, "11.0.0.0/8")
    lab.validate()


def below_a_large_revoked_certificate(lab, count):
    with_roas(lab, count, *apart(count))
    lab.anchor.revoke("isp.cer")
    lab.validate()


def keys_of_one_as(lab, count):
    isp = lab.ca("isp", ALL, "AS1")
    for number in range(count):
        isp.router(1)
        isp.revoke(isp.router(1))
        isp.aspa(1, 100 + number)
        isp.revoke(isp.aspa(1, 1000 + number))
    lab.validate()


def troubled_heirs_of_large_resources(lab, count):
    isp = lab.ca("isp", *apart(count))
    for number in range(count):
        isp.ca(f"heir{number}").changed = False
    lab.validate()


def one_key_for_many_directories(lab, count):
    isp, key = lab.ca("isp", ALL), lab.practice.new_key()
    for number, prefix in enumerate(apart(count)):
        child = isp.ca(f"child{number}", ALL)
        child.key = key
        isp.revoke(isp.certify(child, ALL))
        child.roa(1, prefix)
    lab.validate()


def many_findings_above_many_points(lab, count):
    isp = lab.ca("isp", ALL)
    for number, prefix in enumerate(apart(count)):
        child = isp.ca(f"child{number}", ALL)
        isp.certify(child, ALL, file=f"twin{number}.cer")
        child.roa(1, prefix)
    isp.products["absent.gbr"] = b""
    lab.publish()
    next(lab.mirror.rglob("absent.gbr")).unlink()
    lab.sync(policy="warn", limits={"paths": 1})


def one_file_under_many_names(lab, count):
    isp = lab.ca("isp", ALL)
    content = isp.products.pop(isp.roa(1, "11.0.0.0/8"))
    isp.products |= {f"copy{number}.roa": content for number in range(count)}
    lab.validate()


def ask_everything(published, lab):
    deviations = expiring(published, 10**9)
    file = min(lab.mirror.rglob("*.roa"), default=None) or next(lab.mirror.rglob("isp.cer"))
    return [
        explanation_record(explain(published, 1)),
        explanation_record(explain(published, Prefix.parse(ALL), more_specifics=True)),
        explanation_record(explain(published, lab.repository.module + "isp/")),
        report_record(build_report(published, Selection())),
        report_record(build_report(published, Selection((1,)))),
        [each.record() for each in deviations],
        assess(read_file(file, file.name), published).summary,
    ]


@pytest.mark.parametrize(
    "world",
    [
        all_overclaim,
        all_have_the_wrong_hash,
        lost_beside_many_findings,
        below_a_large_revoked_certificate,
        keys_of_one_as,
        troubled_heirs_of_large_resources,
        one_key_for_many_directories,
        many_findings_above_many_points,
        one_file_under_many_names,
    ],
)
def test_work_and_output_are_linear(tmp_path, world):
    def measure(count):
        lab, answers = Lab(tmp_path / str(count)), []
        world(lab, count)
        with open_published(lab.data_dir, int(lab.clock)) as published:
            work = work_of(
                lambda: answers.append(ask_everything(published, lab)), published.connection
            )
        return *work, len(json.dumps(answers))

    assert_linear(measure, 40)


def test_providers_with_one_hash_give_claims_with_many():
    modulus = sys.hash_info.modulus
    claims = [AspaClaim(1, (a * modulus, b * modulus)) for a in range(3) for b in range(3)]
    assert len(set(map(hash, claims))) == len(claims)


@pytest.mark.parametrize("marked", [True, False])
def test_a_customer_with_too_many_providers_is_said_to_be_left_out(lab, cli, marked):
    isp = lab.ca("isp", "AS1")
    short = isp.aspa(1, 2)
    if not marked:
        isp.aspa(1, 3, 4)
    lab.validate(limits={"aspa_providers": 2})
    if marked:
        with closing(connect(lab.data_dir / DATABASE_NAME, "mode=rw")) as connection:
            connection.execute(
                "INSERT INTO point_providers "
                "SELECT point_id, customer, -1, file_id, not_after FROM point_providers"
            )

    for query in ("AS1", isp.directory + short):
        answer = cli("explain", query, "--format", "json").json
        assert not any(explained["payloads"] for explained in answer["present"])
        assert {each["causes"][0]["code"] for each in answer["missing"]} == {"limit.aspa-providers"}
    text = cli("explain", "AS1").out
    assert "ASPAs are left out" in text and "AS-1" not in text
    assert cli("expiring", "--within", "400d", "--format", "json").json == []
