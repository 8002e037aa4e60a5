"""What a publisher can make us store counts against that publisher's share."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpvalidator.model.shares import fair_shares
from rpvalidator.model.times import HOUR, MINUTE
from rpvalidator.rtr.follower import Follower
from rpvalidator.store.publishing import points, slurm, thinning
from rpvalidator.store.publishing.publisher import Publisher
from rpvalidator.sync import stored_tree
from rpvalidator.sync.engine import Observer
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.run import run_engine
from rpvalidator.sync.workers import job_planning, jobs
from rpvalidator.validation import point
from tests.support.churn import count, name_directory, prefixes, replace_children
from tests.support.lab import read_result
from tests.support.router import loaded
from tests.support.slurm import slurm_file


@pytest.fixture
def honest(lab):
    made = lab.ca("national").ca("honest")
    made.roa(1, "10.0.0.0/8", file="1.roa")
    return made


@pytest.fixture
def rogue(lab, honest):
    return lab.anchor.children[0].ca("rogue")


def serve(lab, operator):
    """The clock jumps whenever the engine has nothing to do."""

    def wait(calls, seconds):
        call = SystemClock().wait(calls, 0.02)
        lab.clock += 0 if call else min(seconds, 10)
        return call

    lab.publish()
    lab.data_dir.mkdir(exist_ok=True)
    clock = SystemClock(lambda: lab.clock, lambda: lab.clock, wait)
    run_engine(load_inputs(lab.settings(interval=MINUTE)), operator, clock, continuous=True)


@given(st.dictionaries(st.lists(st.integers(0, 2), max_size=3).map(tuple), st.integers(0, 50)))
def test_shares_fit_and_a_modest_demand_is_met(demands):
    shares = fair_shares(demands, 256)
    assert sum(shares.values()) <= 256
    for lineage, demand in demands.items():
        assert min(demand, 256 // 4 ** min(len(lineage) + 1, 3)) <= shares[lineage] <= demand


@pytest.mark.parametrize("limit", ["point_history_bytes", "history_bytes"])
def test_churn_thins_only_its_own_history_oldest_first(lab, honest, rogue, cli, limit):
    lab.validate()
    honest.roa(2, "10.0.0.0/8", file="1.roa")
    for asn in range(100, 106):
        rogue.roa(asn, *prefixes(50), file="churn.roa")
        lab.validate(limits={limit: 75_000})
    assert count(lab, "changes", "group_concat(DISTINCT run_id)") == "2,6,7"

    last, whole = cli("diff", "--format", "json"), cli("diff", 1, 7, "--format", "json")
    assert (len(last.json), last.err) == (100, "")
    assert {1, 2} <= {each["asn"] for each in whole.json}
    assert f"changes of {rogue.directory} in runs 2 to 5 are missing" in whole.err
    totals = [(run["vrps"], run["vrps_lost"]) for run in cli("history", "--format", "json").json]
    assert totals == [(51, 50)] * 5 + [(51, 1), (1, 0)]


def test_changes_under_a_long_name_are_not_written_and_routers_still_follow(lab, rogue, cli):
    long = rogue.ca("long", directory=rogue.directory + ("x" * 200 + "/") * 4)
    long.roa(100, *prefixes(50), file="churn.roa")
    lab.validate(limits={"point_history_bytes": 50_000})
    follower = Follower(lab.data_dir)
    follower.look(lab.clock)
    long.roa(101, *prefixes(50), file="churn.roa")
    run = lab.validate(limits={"point_history_bytes": 50_000}).summary.run
    assert (count(lab, "changes"), run.vrps_gained, run.vrps_lost) == (0, 50, 50)
    assert "in run 2 are missing" in cli("diff").err
    follower.look(lab.clock)
    assert loaded(follower.cache_version).vrps == read_result(lab.data_dir, lab.clock).vrps


def test_new_cas_do_not_get_round_the_share_of_the_history(lab, honest, rogue, monkeypatch):
    monkeypatch.setattr(thinning, "_MOST_GAPS", 2)
    lab.validate()
    honest.roa(2, "10.0.0.0/8", file="1.roa")
    for poll in range(5):
        replace_children(rogue, 2, poll, publish=True)
        for child in rogue.children:
            child.roa(100 + poll, *prefixes(30))
        lab.validate(limits={"history_bytes": 20_000})
        assert count(lab, "changes") < 130
    assert (count(lab, "changes WHERE asn < 100"), count(lab, "history_gaps")) == (2, 3)


@pytest.mark.parametrize(("files", "letters"), [(120, 1), (40, 800)])
def test_certificates_that_name_one_directory_cost_nothing_for_its_files(
    lab, server, rogue, monkeypatch, files, letters
):
    monkeypatch.setattr(job_planning, "FILES_IN_A_PART", 10)
    proved = []
    monkeypatch.setattr(jobs.Judge, "_prove", lambda self, job, part: proved.append(job) or b"")
    directory = lab.repository.module + "crowded/"
    name_directory(rogue, directory, 10)
    for number in range(files):
        lab.repository.files[f"{directory}{number}{'x' * letters}.roa"] = b"x"
    assert (lab.validate().asns, proved) == ({1}, [])
    assert count(lab, "file_statuses") < 30


def test_under_warn_a_ca_without_a_manifest_reads_only_a_few_crls(lab, rogue, monkeypatch):
    read, acquire = [], point.acquire_crl
    monkeypatch.setattr(point, "acquire_crl", lambda *given: read.append(given) or acquire(*given))
    directory = lab.repository.module + "crowded/"
    name_directory(rogue, directory, 2)
    lab.repository.files |= {f"{directory}{number}.crl": b"x" for number in range(50)}
    assert (lab.validate(policy="warn").asns, len(read)) == ({1}, 2 * 9)


def test_cas_that_share_a_directory_do_not_each_list_its_files(lab, rogue):
    directory = lab.repository.module + "crowded/"
    for number in range(12):
        rogue.ca(f"c{number}", directory=directory).roa(2, "11.0.0.0/8", file=f"{number}.roa")
    lab.repository.files |= {f"{directory}{number}.bin": b"x" for number in range(120)}
    seen = lab.validate()
    assert (seen.asns, seen.codes, count(lab, "file_statuses") < 70) == ({1, 2}, set(), True)


def test_a_ca_alone_in_its_directory_reports_every_unlisted_file(lab, rogue):
    lab.repository.files |= {f"{rogue.directory}{number}.bin": b"x" for number in range(120)}
    assert len(lab.validate().finding("manifest.unlisted-files").files) == 120


def test_a_long_directory_name_counts_against_the_share_of_objects(lab, rogue):
    long = rogue.ca("long", directory=rogue.directory + ("x" * 200 + "/") * 4)
    long.products.update({f"{number}.roa": b"junk" for number in range(30)})
    seen = lab.validate(limits={"objects": 100})
    assert (seen.asns, seen.codes) == ({1}, {"limit.objects"})


@pytest.mark.parametrize("limit", ["_EARLIER_DEPARTED", "_MOST_DEPARTED"])
def test_departed_cas_are_forgotten_with_their_files(lab, honest, rogue, monkeypatch, limit):
    monkeypatch.setattr(stored_tree, "_EARLIER_DEPARTED", 4)
    monkeypatch.setattr(stored_tree, limit, 4)
    customer = honest.ca("customer")
    lab.validate()
    honest.withdraw("customer.cer")
    stored = []
    for poll in range(6):
        replace_children(rogue, 4, poll, publish=True)
        lab.wait(MINUTE)
        lab.validate()
        stored.append([count(lab, each) for each in ("points", "point_memories", "files")])
    assert stored[3] == stored[4] == stored[5]
    assert count(lab, f"points WHERE directory = '{customer.directory}'") == 1


def test_a_registry_that_fails_keeps_the_memory_of_all_its_members(lab, monkeypatch):
    monkeypatch.setattr(stored_tree, "_EARLIER_DEPARTED", 2)
    lab.anchor.roa(1, "10.0.0.0/8")
    replace_children(lab.ca("registry"), 6, 0, publish=True)
    lab.validate()
    lab.anchor.withdraw("registry.cer")
    for _ in range(2):
        lab.wait(MINUTE)
        lab.validate()
    assert count(lab, "point_memories") == 8


def test_last_good_copies_share_the_room_for_retired_files(lab, server, honest, rogue):
    rogue.roa(2, "11.0.0.0/8")
    rogue.products["large.bin"] = bytes(100_000)
    limits = {"retired_bytes": 50_000}
    lab.validate(limits=limits)
    del lab.repository.files[honest.directory + "1.roa"]
    del lab.repository.files[rogue.directory + "large.bin"]
    assert lab.validate(limits=limits).asns == {1, 2}
    assert lab.sync(limits=limits).asns == {1}
    assert count(lab, "files WHERE retired", "group_concat(name)") == "1.roa"


def test_proofs_go_with_the_objects(lab, rogue):
    rogue.products.update({f"{each}.roa": bytes(each) for each in range(jobs.WORTH_KEEPING)})
    lab.validate()
    assert count(lab, "point_proofs") == 1
    for name in list(rogue.products):
        rogue.withdraw(name)
    lab.validate()
    assert count(lab, "point_proofs") == 0


def test_a_repository_goes_soon_after_the_last_memory_of_its_ca(lab, honest, rogue, monkeypatch):
    monkeypatch.setattr(stored_tree, "_EARLIER_DEPARTED", 0)
    for name in ("first", "second", "third"):
        rogue.ca(name, repository=lab.new_repository(name), file="child.cer")
        lab.wait(4 * HOUR)
        lab.validate()
    held = count(lab, "repositories", "group_concat(uri)")
    assert ["first" in held, "second" in held, "third" in held] == [False, True, True]


def test_findings_that_come_and_go_between_runs_are_in_the_history(lab, rogue):
    class Operator(Observer):
        number = 0

        def published(self, summary):
            self.number += count(lab, f"findings WHERE uri LIKE '%/{self.number}.roa'")
            rogue.products, rogue.changed = {f"{self.number}.roa": b"junk"}, True
            lab.publish()

        def wants_to_stop(self):
            return self.number == 5

    lab.validate()
    serve(lab, Operator())
    assert (count(lab, "runs"), count(lab, "past_findings")) == (2, 4)


def test_the_exceptions_may_change_between_two_results_of_one_engine(lab, honest, monkeypatch):
    path, results = lab.root / "slurm.json", []
    edits = [(["10.0.0.0/8"], []), ([], ["12.0.0.0/8"]), (["0.0.0.0/0"], ["12.0.0.0/8"]), ([], [])]

    def settle(publisher, _, real=Publisher._settle_payloads):
        slurm_file(path, *edits[len(results)], asn=7)
        return real(publisher, load_inputs(lab.settings(slurm=(path,))).exceptions)

    class Operator(Observer):
        def published(self, summary):
            results.append((read_result(lab.data_dir, lab.clock).asns, summary.run.counts.vrps))

        def wants_to_stop(self):
            return len(results) == len(edits)

    monkeypatch.setattr(Publisher, "_settle_payloads", settle)
    serve(lab, Operator())
    assert results == [(set(), 0), ({1, 7}, 2), ({7}, 1), ({1}, 1)]


def test_a_change_to_one_roa_rewrites_no_other_payload(lab, monkeypatch):
    for asn in (1, 2, 3):
        lab.anchor.roa(asn, f"10.{asn}.0.0/16", file=f"{asn}.roa")
    lab.anchor.aspa(1, 2)
    lab.validate()
    written = []

    def insert_rows(cursor, table, columns, point_id, values, real=points.insert_rows):
        if table in ("point_vrps", "point_providers"):
            written.extend(values[1 :: len(columns)])
        real(cursor, table, columns, point_id, values)

    monkeypatch.setattr(points, "insert_rows", insert_rows)
    lab.anchor.roa(2, "10.4.0.0/16", file="2.roa")
    lab.anchor.withdraw("3.roa")
    assert lab.validate().vrps == {(1, "10.1.0.0/16", 16), (2, "10.4.0.0/16", 16)}
    assert written == ["10.4.0.0/16"]


def test_a_result_with_the_same_payloads_leaves_the_exceptions_alone(lab, honest, monkeypatch):
    path = lab.root / "slurm.json"
    slurm_file(path, ["10.0.0.0/8"], ["10.0.0.0/16"], asn=7)
    assert lab.validate(slurm=(path,)).asns == {7}
    with monkeypatch.context() as patch:
        for name in ("_withhold", "_replace_exceptions"):
            patch.setattr(slurm, name, lambda *given: pytest.fail("the exceptions were applied"))
        honest.changed = True
        assert lab.validate(slurm=(path,)).summary.points_judged == 1

    honest.roa(2, "10.1.0.0/16", "12.0.0.0/8", file="1.roa")
    seen = lab.validate(slurm=(path,))
    assert seen.vrps == {(7, "10.0.0.0/16", 16), (2, "12.0.0.0/8", 8)}
    assert lab.sync().vrps == {(2, "10.1.0.0/16", 16), (2, "12.0.0.0/8", 8)}
