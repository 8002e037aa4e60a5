"""Reuse must be invisible: after any history, it gives what `--revalidate` gives."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from rpvalidator import NotPublishedError
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.resources import INHERIT
from rpvalidator.model.times import DAY, HOUR
from rpvalidator.sync.workers import job_planning, jobs
from rpvalidator.validation import proofs
from tests.support.lab import Lab

WIDE, NARROW = ("10.0.0.0/8", "AS1-AS9"), ("10.0.0.0/9", "AS1-AS4")
picks = st.integers(0, 1000)
lives = st.sampled_from([2 * HOUR, DAY, 400 * DAY])


class Histories(RuleBasedStateMachine):
    """Two data directories follow one repository. One reuses, and the other never does."""

    def __init__(self):
        super().__init__()
        self.scratch = tempfile.TemporaryDirectory()
        self.lab = lab = Lab(Path(self.scratch.name))
        lab.practice.manifest_life = 30 * DAY
        second = lab.new_anchor("second")
        lab.practice.manifest_life = 2 * DAY
        top = lab.ca("top", *WIDE)
        middle = top.ca("middle")
        self.cas = [top, middle, middle.ca("bottom"), second.ca("other", *WIDE)]
        for asn, ca in enumerate(self.cas, 3):
            ca.roa(asn, "10.0.0.0/16")
            ca.roa(asn, "10.200.0.0/16")
        self.options = {}
        self.boundaries = {lab.now, lab.now + 2 * DAY}

    def teardown(self):
        self.scratch.cleanup()

    def ca(self, pick):
        return self.cas[pick % len(self.cas)]

    def parent_of(self, ca):
        return next(each for each in (*self.cas, *self.lab.anchors) if ca in each.children)

    def file(self, ca, pick):
        return sorted(ca.products)[pick % len(ca.products)] if ca.products else None

    def terms(self, delay, life):
        start = self.lab.now + delay
        self.boundaries |= {start, start + life, self.lab.now + 2 * DAY}
        return {"not_before": start, "not_after": start + life}

    @rule(
        pick=picks,
        asn=st.integers(1, 9),
        high=st.booleans(),
        delay=st.sampled_from([0, 0, 2 * HOUR]),
        life=lives,
    )
    def issue_roa(self, pick, asn, high, delay, life):
        self.ca(pick).roa(asn, f"10.{200 * high}.0.0/16", **self.terms(delay, life))

    @rule(pick=picks, asn=st.integers(1, 9), life=lives)
    def issue_aspa_and_router_key(self, pick, asn, life):
        self.ca(pick).aspa(asn, 100 + pick % 3, **self.terms(0, life))
        self.ca(pick).router(asn)

    @rule(pick=picks, life=lives)
    def issue_ca(self, pick, life):
        self.cas.append(self.ca(pick).ca(f"ca{len(self.cas)}", **self.terms(0, life)))
        self.cas[-1].roa(9, "10.1.0.0/16")

    @rule(pick=picks, which=picks, withdraw=st.booleans())
    def revoke_or_withdraw(self, pick, which, withdraw):
        if file := self.file(self.ca(pick), which):
            (self.ca(pick).withdraw if withdraw else self.ca(pick).revoke)(file)

    @rule(pick=picks, resources=st.sampled_from([WIDE, NARROW, (INHERIT,)]), life=lives)
    def shrink_or_regrow(self, pick, resources, life):
        self.parent_of(self.ca(pick)).certify(self.ca(pick), *resources, **self.terms(0, life))

    @rule(pick=picks, other=picks)
    def certify_across(self, pick, other):
        self.ca(pick).certify(self.ca(other), file=f"across{other % 2}.cer")

    @rule(pick=picks, letter=st.sampled_from("ACDEFG"))
    def break_point(self, pick, letter):
        if self.ca(pick).products:
            publish_with_warning(self.ca(pick), letter)

    @rule(pick=picks)
    def mend_point(self, pick):
        self.ca(pick).publish()

    @rule(pick=picks)
    def rename_manifest(self, pick):
        ca = self.ca(pick)
        ca.manifest_name, ca.number, ca.changed = f"{ca.name}-{ca.last_serial}.mft", 0, True
        self.parent_of(ca).certify(ca)

    @rule(pick=picks)
    def roll_key(self, pick):
        old = self.ca(pick)
        new = self.parent_of(old).ca(f"ca{len(self.cas)}", *WIDE, directory=old.directory)
        new.roa(8, "10.2.0.0/16")
        new.children, old.children = old.children, []
        for child in new.children:
            new.certify(child)
        self.cas.append(new)

    @rule(pick=picks, offset=st.integers(-1, 1))
    def move_clock_to_a_boundary(self, pick, offset):
        instant = sorted(self.boundaries)[pick % len(self.boundaries)] + offset
        if instant < self.lab.now + 20 * DAY:
            self.lab.clock = instant

    @rule(seconds=st.sampled_from([1, HOUR, 8 * DAY]))
    def let_time_pass_and_republish(self, seconds):
        self.lab.practice.now += seconds
        self.lab.clock = self.lab.now + HOUR
        for ca in (*self.cas[::2], *self.lab.anchors):
            ca.publish()

    @rule(policy=st.sampled_from(["rfc9286", "warn"]))
    def change_policy(self, policy):
        self.options["policy"] = policy

    @rule(names=st.sampled_from([("test",), ("second",), ("test", "second")]))
    def change_tals(self, names):
        self.options["tals"] = tuple(self.lab.tals / f"{name}.tal" for name in names)

    def outcome(self, **options):
        clock = self.lab.clock
        try:
            seen = self.lab.sync(**self.options, **options)
        except NotPublishedError as error:
            return type(error)
        finally:
            self.lab.clock = clock + (0.002 if options else 0)
        run = seen.summary.run
        return (
            seen.full_vrps,
            seen.keys,
            seen.aspas,
            seen.findings,
            seen.statuses,
            run.counts,
            run.trust_anchors,
        )

    @invariant()
    def reuse_equals_revalidation(self):
        self.lab.publish()
        assert self.outcome() == self.outcome(revalidate=True, data_dir=self.lab.root / "twin")


def test_histories(monkeypatch):
    monkeypatch.setattr(jobs, "WORTH_KEEPING", 1)  # so that small points keep their proofs too
    monkeypatch.setattr(job_planning, "FILES_IN_A_PART", 3)
    Histories.TestCase.settings = settings(
        max_examples=6, stateful_step_count=20, phases=[Phase.generate]
    )
    Histories.TestCase().runTest()


@pytest.fixture
def proved(monkeypatch):
    names, prove = [], proofs.prove.steps
    monkeypatch.setattr(
        proofs.prove, "steps", lambda name, *rest: (names.append(name), prove(name, *rest))[1]
    )
    return names


def test_a_reissued_registry_proves_only_what_is_new(lab, proved):
    registry = lab.ca("registry")
    for number in range(20):
        registry.ca(f"member{number}").roa(number, "10.0.0.0/8")
    lab.validate()
    proved.clear()
    new = registry.roa(99, "10.0.0.0/8")
    registry.revoke("member7.cer")
    seen = lab.validate()
    assert (proved, seen.summary.points_judged) == ([new], 1)
    assert seen.asns == {*range(20), 99} - {7}


def test_a_new_crl_above_moves_expiries_without_judging_below(lab):
    lab.practice.manifest_life = 10 * DAY
    lab.ca("isp").roa(1, "10.0.0.0/8")
    lab.validate()
    lab.practice.manifest_life = DAY
    lab.anchor.publish()
    seen = lab.validate()
    assert (seen.full_vrps[0].expires, seen.summary.points_judged) == (lab.now + DAY, 1)


def test_revalidate_and_new_settings_reuse_nothing(lab, proved):
    for number in range(20):
        lab.anchor.roa(number, "10.0.0.0/8")
    counts = []
    for options in ({}, {}, {"revalidate": True}, {"strict": True}):
        proved.clear()
        lab.validate(**options)
        counts.append(len(proved))
    assert counts == [20, 0, 20, 20]


def test_worker_processes_give_the_same_result(lab, monkeypatch, use_workers):
    for number in range(30):
        lab.ca(f"member{number}").roa(number, "10.0.0.0/8")
    lab.anchor.revoke("member7.cer")
    alone = lab.validate()
    use_workers()
    monkeypatch.setattr(job_planning, "FILES_IN_A_PART", 4)
    shared = lab.sync(revalidate=True, jobs=2)
    assert (shared.full_vrps, shared.findings, shared.statuses) == (
        alone.full_vrps,
        alone.findings,
        alone.statuses,
    )


def test_a_bad_signature_is_found_in_a_point_that_is_proved_in_parts(lab, monkeypatch):
    monkeypatch.setattr(job_planning, "FILES_IN_A_PART", 3)
    stranger = lab.practice.new_key()
    for ca in (lab.ca("a"), lab.ca("b")):
        for number in range(6):
            forge = (lambda draft: setattr(draft, "signer", stranger)) if number % 5 == 0 else None
            ca.roa(number, "10.0.0.0/8", defect=forge)
    seen = lab.validate()
    assert (seen.asns, [each.code for each in seen.findings]) == (
        {1, 2, 3, 4},
        ["cms.signature"] * 4,
    )


def test_a_finding_keeps_its_age_when_another_path_takes_it_over(lab):
    old, new = lab.ca("old"), lab.ca("new")
    broken = old.ca("broken")
    broken.products["junk.roa"] = b"junk"
    (first,) = lab.validate().findings
    new.certify(broken)
    lab.validate()
    old.withdraw("broken.cer")
    (last,) = (each for each in lab.validate().findings if each.uri == first.uri)
    assert (last.first_run, last.first_seen) == (first.first_run, first.first_seen)
