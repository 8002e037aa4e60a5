"""Each limit at its default, met by a real sync under a cap on memory and time. `make limits`.

The simulation meets `repository_seconds` and `run_seconds` at their defaults, on its own clock.
"""

import gzip
import os
import resource
import socket
import subprocess

import pytest

from rpvalidator.lab import contents, der
from rpvalidator.model.limits import Limits
from rpvalidator.model.times import DAY
from tests.support.bombs import Bombs
from tests.support.churn import count, name_directory, prefixes, replace_children
from tests.support.lab import PROGRAM, read_result

DEFAULT = Limits()
MOST_BYTES, MOST_CPU_SECONDS, MOST_SECONDS = 1 << 30, 150, 400  # the first two for each process


@pytest.fixture
def rogue(lab):
    """Under a national registry, beside a member that comes later by name and lies deeper."""
    national = lab.ca("national")
    national.ca("x").ca("y").ca("z", repository=lab.new_repository("own")).roa(1, "10.0.0.0/8")
    return national.ca("a-rogue")


def capped_sync(lab, most_bytes=MOST_BYTES, **environment):
    """The codes found, other than warnings A to G. The honest member has lost nothing."""

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, most_bytes))
        resource.setrlimit(resource.RLIMIT_CPU, (MOST_CPU_SECONDS, MOST_CPU_SECONDS))

    lab.publish()
    command = [*PROGRAM, "sync", *lab.arguments(), "--jobs", "2"]
    subprocess.run(
        command, preexec_fn=cap, env=os.environ | environment, check=True, timeout=MOST_SECONDS
    )
    seen = read_result(lab.data_dir)
    assert 1 in seen.asns
    return seen, {each.code for each in seen.findings if not each.letter}


def test_depth_and_paths(lab, rogue):
    for depth in range(DEFAULT.depth + 2):
        parent, rogue = rogue, rogue.ca(f"d{depth}")
        parent.certify(rogue, file="twin.cer")
    assert capped_sync(lab)[1] == {"limit.depth", "limit.paths"}


def test_repositories(lab, server, rogue):
    for number in range(DEFAULT.repositories + 10):
        absent = lab.new_repository(f"r{number}")
        lab.repositories.remove(absent)
        rogue.ca(f"c{number}", repository=absent).changed = False
    seen, codes = capped_sync(lab)
    assert codes == {"limit.repositories", "fetch.status"}
    assert sum(each.code == "fetch.status" for each in seen.findings) == DEFAULT.repositories - 2


def test_objects(lab, rogue):
    wide = rogue.ca("wide")
    wide.products.update({f"{number}.bin": b"" for number in range(1000)})
    wide.products.update({f"{number}.roa": bytes(19_000_000) for number in range(2)})
    for number in range(30):
        rogue.ca(f"via{number}").certify(wide, not_after=lab.now + DAY + number)
    assert capped_sync(lab)[1] == {"limit.objects", "cms.malformed", "object.unsupported"}


def test_payloads(lab, rogue):
    full = rogue.ca("full")
    for customer in range(1, DEFAULT.point_payloads // DEFAULT.aspa_providers + 2):
        full.aspa(customer, *range(1000, 1000 + DEFAULT.aspa_providers))
    rogue.ca("via").certify(full)
    rogue.aspa(500, *range(1000, 1001 + DEFAULT.aspa_providers))
    rogue.router(f"1-{DEFAULT.router_asns + 1}")
    seen, codes = capped_sync(lab)
    assert codes == {
        "limit.point-payloads",
        "limit.payloads",
        "limit.aspa-providers",
        "limit.router-asns",
    }
    assert capped_sync(lab)[0].full_vrps == seen.full_vrps


class _Unhashed(int):
    """So that the lab's own dictionary does not suffer the collisions."""

    __hash__ = object.__hash__


def test_files_that_are_large_or_cost_much_to_decode(lab, server, rogue):
    """A manifest with too many entries is always too large a file as well."""
    rogue.products["large.roa"] = bytes(DEFAULT.object_bytes + 1)
    listed = {f"{number}.roa": bytes(32) for number in range(DEFAULT.manifest_entries + 1)}
    manifest = contents.manifest(1, lab.now, lab.now + DAY, listed)
    lab.ca("long").publish(defect=lambda draft: setattr(draft, "content", manifest))
    junk = lab.ca("junk")
    junk.products["flat.roa"] = b"\x30\x80" + der.NULL * 9_000_000 + b"\0\0"
    junk.products["flat.cer"] = der.sequence(der.NULL * 9_000_000)
    serials = (_Unhashed(number * (2**61 - 1)) for number in range(1, 300_000))
    junk.revoked.update(dict.fromkeys(serials, lab.now))
    seen, codes = capped_sync(lab)
    assert codes == {"limit.object-size", "cms.malformed", "cert.malformed"}
    assert [each.letter for each in seen.findings if each.letter and "/long/" in each.uri] == ["B"]


def test_servers_without_end(lab, server, rogue):
    def answer(name, file, how):
        ca = rogue.ca(name, repository=lab.new_repository(name))
        path = file or ca.repository.path_of(1, "snapshot")
        server.answers[f"/{name}/{path}"] = how

    def endless(headers, chunk):
        def send(to):
            to.wfile.write(b"HTTP/1.1 200 OK\r\n" + headers + b"\r\n")
            while True:
                to.wfile.write(chunk)

        return send

    notification = "notification.xml"
    answer("notification", notification, endless(b"", b" " * 2**20))
    answer("snapshot", None, endless(b"", b" " * 2**20))
    answer("gzip", None, endless(b"Content-Encoding: gzip\r\n", gzip.compress(b" " * 10**7)))
    answer("circle", notification, lambda to: to.reply(302, headers={"Location": notification}))
    answer("silent", notification, lambda to: server.closing.wait())
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        unaccepted = lab.new_repository("deaf")
        unaccepted.rrdp = f"https://127.0.0.1:{deaf.getsockname()[1]}/deaf/"
        rogue.ca("deaf", repository=unaccepted)
        seen, _ = capped_sync(lab)
    assert {each.uri.split("/")[3]: each.code for each in seen.findings if not each.letter} == {
        "notification": "limit.download-size",
        "snapshot": "limit.download-size",
        "gzip": "limit.download-size",
        "circle": "limit.redirects",
        "silent": "fetch.timeout",
        "deaf": "fetch.timeout",
    }


def test_deltas(lab, server, rogue):
    capped_sync(lab)
    lab.repository.serial += DEFAULT.deltas
    lab.repository.deltas.update(dict.fromkeys(range(2, lab.repository.serial + 1), "0" * 64))
    rogue.roa(2, "11.0.0.0/8")
    seen, codes = capped_sync(lab)
    assert (seen.asns, codes) == ({1, 2}, set())
    assert not [path for path, _ in server.requests if "delta" in path]


def test_a_points_time_and_memory(lab, rogue, tmp_path):
    bombs = Bombs(tmp_path / "bombs")
    for kind in ("time", "memory"):
        bombs.plant(rogue.ca(kind), kind)
    seen, _ = capped_sync(lab, 2 * DEFAULT.point_bytes, PYTHONPATH=str(bombs.directory))
    assert sorted(each.found for each in seen.findings) == [
        f"more than {DEFAULT.point_bytes} bytes",
        f"more than {DEFAULT.point_seconds} s of CPU time",
    ]


def database_bytes(lab):
    return (lab.data_dir / "rpki.sqlite").stat().st_size


@pytest.mark.parametrize(("segments", "polls"), [(0, 9), (9, 3)])
def test_history(lab, server, rogue, segments, polls):
    member = rogue.ca("member", directory=rogue.directory + "m/" + ("x" * 200 + "/") * segments)
    for asn in range(100, 100 + polls):
        member.roa(asn, *prefixes(20_000), file="churn.roa")
        assert capped_sync(lab)[0].asns == {1, asn}
    assert count(lab, "history_gaps", "group_concat(directory)") == member.directory
    assert database_bytes(lab) < 1.5 * DEFAULT.point_history_bytes


def test_certificates_that_name_one_directory(lab, server, rogue):
    directory = lab.repository.module + "crowded/"
    name_directory(rogue, directory, 2200)
    lab.repository.files |= {f"{directory}{number}.roa": b"x" for number in range(2200)}
    capped_sync(lab)
    assert database_bytes(lab) < 20_000_000


def test_departed_cas(lab, server, rogue):
    for poll in range(5):
        replace_children(rogue, 2000, poll)
        capped_sync(lab)
    assert count(lab, "points WHERE dormant_since") == 4000
