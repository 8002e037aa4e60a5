"""Every row of the table of warnings, under each policy, with and without an earlier manifest.

The origin AS of a ROA says which state of the point it belongs to.
"""

import pytest

from rpvalidator.lab import contents, der
from rpvalidator.lab.keys import Key
from rpvalidator.model.times import DAY
from tests.support.catalogue import provokes

OLD, KEPT, NEW, STRUCK, UNLISTED = 1, 2, 3, 4, 5
LAST_GOOD, LISTED = {OLD, KEPT}, {KEPT, NEW, STRUCK}
PRESENT = LISTED | {UNLISTED}


class Point:
    def __init__(self, lab, earlier, policy="rfc9286"):
        self.lab, self.ca = lab, lab.ca("isp", "10.0.0.0/8")
        for asn in LAST_GOOD:
            self.ca.roa(asn, "10.0.0.0/8", file=f"{asn}.roa")
        if earlier:
            assert lab.validate(policy=policy).codes == set()
        lab.wait(60)
        self.ca.withdraw(f"{OLD}.roa")
        for asn in (NEW, STRUCK, UNLISTED):
            self.ca.roa(asn, "10.0.0.0/8", file=f"{asn}.roa")
        self.put(f"{UNLISTED}.roa", self.ca.products.pop(f"{UNLISTED}.roa"))

    def put(self, name, data):
        self.lab.repository.files[self.ca.directory + name] = data

    def remove(self, name):
        del self.lab.repository.files[self.ca.directory + name]

    def absent(self):
        self.ca.publish()
        self.remove("isp.mft")

    def malformed(self):
        self.ca.publish()
        self.put("isp.mft", b"rubbish")

    def badly_signed(self):
        self.ca.publish(defect=lambda draft: setattr(draft, "signer", Key()))

    def premature(self):
        crl_date = der.time(self.lab.now)
        self.lab.practice.now += DAY
        self.ca.publish(crl_defect=lambda draft: setattr(draft, "this_update", crl_date))
        self.lab.practice.now -= DAY

    def wrong_hash(self):
        self.ca.publish()
        self.put(f"{STRUCK}.roa", self.lab.repository.files[f"{self.ca.directory}{UNLISTED}.roa"])

    def missing(self):
        self.ca.publish()
        self.remove(f"{STRUCK}.roa")

    def ee_expired(self):
        self.ca.publish(not_after=self.lab.now + 1)

    def ee_revoked(self):
        self.ca.publish(revoke_own_manifest=True)

    def stale(self):
        self.ca.publish(next_update=self.lab.now + 1, not_after=self.lab.now + DAY)

    def stale_and_expired(self):
        self.ca.publish(next_update=self.lab.now + 1)


def warning(seen):
    (only,) = [finding for finding in seen.findings if finding.letter]
    return only


def under_rfc9286(earlier):
    return (LAST_GOOD, "used the last good copy") if earlier else (set(), "used nothing")


@pytest.mark.parametrize("policy", ["rfc9286", "warn"])
@pytest.mark.parametrize(
    "earlier",
    [
        pytest.param(True, marks=provokes("manifest.unavailable")),
        pytest.param(False, marks=provokes("manifest.none")),
    ],
)
@pytest.mark.parametrize("fault", ["absent", "malformed", "badly_signed", "premature"])
def test_no_usable_manifest(lab, fault, earlier, policy):
    getattr(Point(lab, earlier, policy), fault)()
    seen = lab.validate(policy=policy)
    assert seen.letters == ("A" if earlier else "B")
    warn = (
        (LAST_GOOD, "used the earlier manifest")
        if earlier
        else (PRESENT, "processed every file present")
    )
    assert (seen.asns, warning(seen).action) == (
        warn if policy == "warn" else under_rfc9286(earlier)
    )


def row(fault, letter, code, asns, action):
    return pytest.param(fault, letter, (asns, action), marks=provokes(code), id=fault)


@pytest.mark.parametrize("policy", ["rfc9286", "warn"])
@pytest.mark.parametrize("earlier", [True, False])
@pytest.mark.parametrize(
    ("fault", "letter", "warn"),
    [
        row("wrong_hash", "C", "manifest.wrong-hash", {KEPT, NEW}, "used the rest of the files"),
        row("missing", "D", "manifest.missing-files", {KEPT, NEW}, "used the rest of the files"),
        row("ee_expired", "E", "manifest.ee-expired", LISTED, "proceeded"),
        row("ee_revoked", "F", "manifest.ee-revoked", PRESENT, "processed every file present"),
        row("stale", "A", "manifest.stale", LISTED, "proceeded"),
        row("stale_and_expired", "G", "manifest.expired", LISTED, "proceeded"),
    ],
)
def test_verified_manifest(lab, fault, letter, warn, earlier, policy):
    point = Point(lab, earlier, policy)
    getattr(point, fault)()
    seen = lab.validate(policy=policy)
    assert seen.letters == letter
    assert (seen.asns, warning(seen).action) == (
        warn if policy == "warn" else under_rfc9286(earlier)
    )
    assert warning(seen).files == ((f"{STRUCK}.roa",) if letter in "CD" else ())
    assert warning(seen).publication_point == point.ca.directory


@provokes("manifest.replayed")
@pytest.mark.parametrize("policy", ["rfc9286", "warn"])
def test_replayed_manifest(lab, policy):
    point = Point(lab, True, policy)
    before = {uri: data for uri, data in lab.repository.files.items() if point.ca.directory in uri}
    assert lab.validate(policy=policy).asns == LISTED
    lab.repository.files.update(before)
    seen = lab.validate(policy=policy)
    assert (seen.letters, seen.asns) == ("A", LISTED)
    # With nothing held there is no telling a replay, and the old manifest is simply current.
    assert lab.sync(policy=policy, data_dir=lab.root / "fresh").asns == LAST_GOOD


@pytest.mark.parametrize(
    ("fault", "letters"),
    [
        ("ee_expired", "CDE"),
        ("stale_and_expired", "CDG"),
        ("stale", "ACD"),
        ("ee_revoked", "F"),
        ("absent", "B"),
    ],
)
def test_which_letters_come_together(lab, fault, letters):
    point = Point(lab, False)
    getattr(point, fault)()
    point.remove(f"{NEW}.roa")
    point.put(f"{STRUCK}.roa", b"changed")
    assert lab.validate().letters == lab.sync(policy="warn").letters == letters


@provokes("manifest.unlisted-files")
@pytest.mark.parametrize("policy", ["rfc9286", "warn"])
def test_unlisted_files_are_ignored_and_noted(lab, policy):
    point = Point(lab, False)
    seen = lab.validate(policy=policy)
    assert (seen.asns, seen.codes) == (LISTED, {"manifest.unlisted-files"})
    assert seen.findings[0].files == (f"{UNLISTED}.roa",)
    assert seen.statuses[f"{point.ca.directory}{UNLISTED}.roa"] == "ignored"


def test_the_last_good_copy_serves_only_while_it_is_valid(lab):
    Point(lab, True).missing()
    assert lab.validate().asns == lab.sync().asns == LAST_GOOD
    lab.wait(2 * DAY - 3630)  # past the old manifest's nextUpdate, and before the new one's
    lab.anchor.publish()
    seen = lab.validate()
    assert (seen.asns, warning(seen).action) == (set(), "used nothing")


def test_the_earlier_manifest_is_the_last_verified_and_the_good_copy_the_last_complete(lab):
    point = Point(lab, True)
    point.missing()
    lab.validate()
    point.remove("isp.mft")
    assert lab.validate().asns == LAST_GOOD
    assert lab.sync(policy="warn").asns == {KEPT, NEW}


def test_a_mended_point_is_used_again(lab):
    point = Point(lab, True)
    point.missing()
    lab.validate()
    point.ca.publish()
    assert (lab.validate().letters, lab.sync().asns) == ("", LISTED)


@pytest.mark.parametrize("policy", ["rfc9286", "warn"])
@pytest.mark.parametrize("earlier", [True, False])
def test_a_crl_is_required_under_either_policy(lab, policy, earlier):
    point = Point(lab, earlier, policy)
    point.ca.publish()
    point.remove("isp.crl")
    seen = lab.validate(policy=policy)
    assert (seen.letters, warning(seen).files) == ("D", ("isp.crl",))
    assert (seen.asns, warning(seen).action) == under_rfc9286(earlier)


@provokes("crl.missing")
def test_without_a_manifest_a_crl_is_still_required(lab):
    point = Point(lab, False)
    point.absent()
    point.remove("isp.crl")
    seen = lab.validate(policy="warn")
    assert (seen.asns, seen.codes) == (set(), {"manifest.none", "crl.missing"})


def test_a_manifest_that_lists_no_crl(lab):
    isp = lab.ca("isp")
    isp.publish(
        defect=lambda d: setattr(d, "content", contents.manifest(1, lab.now, lab.now + DAY, {}))
    )
    assert lab.validate().finding("crl.missing").action == "used nothing"


def test_a_crl_must_have_the_extension_of_a_crl(lab, monkeypatch):
    isp = lab.ca("isp")
    lab.anchor.publish()
    monkeypatch.setattr(type(isp), "crl_name", "isp.bin")
    isp.roa(1, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.finding("crl.missing").action) == (set(), "used nothing")


def test_without_a_manifest_revocation_still_counts(lab):
    point = Point(lab, False)
    point.ca.revoke(f"{STRUCK}.roa")
    point.absent()
    assert lab.validate(policy="warn").asns == PRESENT - {STRUCK}


def test_under_warn_a_stale_crl_serves_with_a_finding(lab):
    Point(lab, False).ca.publish(
        crl_defect=lambda d: setattr(d, "next_update", der.time(lab.now + 1))
    )
    seen = lab.validate(policy="warn")
    assert (seen.asns, seen.letters, seen.finding("crl.stale").action) == (LISTED, "", "proceeded")
    assert lab.sync().asns == set()


def test_a_newer_crl_that_revokes_the_manifest_is_heard(lab):
    point = Point(lab, False)
    point.ca.publish()
    manifest = lab.repository.files[point.ca.directory + "isp.mft"]
    point.ca.publish()
    point.put("isp.mft", manifest)
    assert lab.validate().letters == "F"


def test_the_last_good_copy_outlives_a_key_rollover_above(lab):
    old = lab.ca("old")
    isp = old.ca("isp")
    isp.roa(1, "10.0.0.0/8")
    lab.validate()
    isp.publish(revoke_own_manifest=True)
    lab.ca("new").certify(isp)
    lab.anchor.withdraw("old.cer")
    assert (lab.validate().asns, lab.sync(revalidate=True).asns) == ({1}, {1})
