"""RRDP files whose numbers and names are chosen to be dear, and a disk that cannot take them."""

import tracemalloc
from hashlib import sha256

import pytest

from rpvalidator.fetch.address_policy import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.https import Client
from rpvalidator.fetch.rrdp import RrdpFetch
from rpvalidator.fetch.rrdp_xml import NAMESPACE, parse_changes, parse_notification
from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import HeldVersion
from rpvalidator.store.cache.downloads import Downloads

IDENTITY = 'version="1" session_id="a" serial="1"'
USUAL = f'xmlns="{NAMESPACE}"'


def notification(url, snapshot, serials=()):
    attributes = f'uri="{url}s" hash="{sha256(snapshot).hexdigest()}"'
    deltas = "".join(f'<delta serial="{serial}" {attributes}/>' for serial in serials)
    inner = f"<snapshot {attributes}/>{deltas}"
    return f"<notification {USUAL} {IDENTITY}>{inner}</notification>".encode()


def snapshot(inner="", declared=USUAL, root="snapshot"):
    return f"<{root} {declared} {IDENTITY}>{inner}</{root}>".encode()


def contents(document):
    return [change.content for change in parse_changes([document], "snapshot", 100)[1]]


@pytest.fixture
def fetch(server, held, tmp_path):
    def run(document, serials=(), scratch=tmp_path, held_version=None):
        server.answers["/s"] = lambda to: to.reply(200, document)
        listing = notification(server.url, document, serials)
        server.answers.setdefault("/n", lambda to: to.reply(200, listing))
        network = Network(Limits(), server.bundle, True)
        with Deadline(60) as deadline, Client(network, deadline) as client:
            downloads = Downloads(scratch, server.url, network.limits)
            rrdp = RrdpFetch(server.url + "n", client, held, network.limits, deadline, downloads)
            rrdp.run(held_version or HeldVersion(), stored_age=0)

    return run


def test_serials_whose_hashes_collide(fetch, held):
    """In a table of integers these take minutes, which passes the deadline."""
    serials = [number * (2**61 - 1) for number in range(1, 130_000)]
    fetch(snapshot(), serials)
    assert list(held.held_version.delta_hashes) == list(map(str, serials[-1000:]))


def test_one_serial_written_in_two_ways():
    document = notification("https://h/", b"", ["7", "007"])
    assert list(parse_notification([document]).deltas) == [7]
    with pytest.raises(Rejection, match="two deltas have the serial 7"):
        parse_notification([document.replace(b'"007" uri="', b'"007" uri="x')])


def test_a_long_namespace_is_not_copied_for_each_attribute():
    attributes = " ".join(f'p:a{number}=""' for number in range(2000))
    document = snapshot(declared=f'{USUAL} xmlns:p="{"n" * 100_000}" {attributes}')
    tracemalloc.start()
    try:
        assert contents(document) == []
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "document",
    [
        snapshot('<r:publish uri="a">AAAA</r:publish>', f'xmlns:r="{NAMESPACE}"', "r:snapshot"),
        snapshot(f'<r:publish xmlns:r="{NAMESPACE}" uri="a">AAAA</r:publish>'),
        snapshot(f'<publish {USUAL} uri="a">\n A\tA&#13;AA </publish>', f'{USUAL} xml:lang="en"'),
    ],
    ids=["root", "child", "repeated"],
)
def test_ways_to_name_the_namespace(document):
    assert contents(document) == [bytes(3)]


@pytest.mark.parametrize(
    "document",
    [
        snapshot(declared=""),
        snapshot(declared='xmlns="other"'),
        snapshot(declared=f'{USUAL} p:a=""'),
        snapshot(declared=f'{USUAL} xmlns:p=""'),
        snapshot('<publish uri="a"/><publish xmlns="" uri="a"/>'),
        snapshot(f'<r:publish xmlns:r="{NAMESPACE}" uri="a"/><r:publish uri="a"/>'),
        snapshot('<:publish uri="a"/>'),
        snapshot('<publish uri="a" other=""/>'),
        snapshot("text"),
        f'<?xml version="1.0" encoding="{"e" * 1000}"?>'.encode() + snapshot(),
    ],
    ids=range(10),
)
def test_malformed_names(document):
    with pytest.raises(Rejection) as caught:
        contents(document)
    assert caught.value.reason.code == "rrdp.malformed"


def test_a_download_that_cannot_be_made(fetch, tmp_path):
    with pytest.raises(StoreError, match=f"^cannot write in {tmp_path}/absent/.*: No such file"):
        fetch(snapshot(), scratch=tmp_path / "absent")


def test_a_download_that_cannot_grow(fetch, full_disk, tmp_path):
    with full_disk(), pytest.raises(StoreError, match=f"^cannot write in {tmp_path}/"):
        fetch(snapshot(" " * 1_000_000))
    assert not list(tmp_path.glob("download-*"))


def test_an_unchanged_repository_needs_no_disk(fetch, server, tmp_path):
    server.answers["/n"] = lambda to: to.reply(304)
    fetch(snapshot(), scratch=tmp_path / "absent", held_version=HeldVersion("a", 1, '"tag"'))
    assert server.requests == [("/n", 304)]
