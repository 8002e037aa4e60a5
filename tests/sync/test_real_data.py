import filecmp
import gzip
import shutil
import subprocess

from tests.support.lab import read_result
from tests.support.outside import ROOT, data
from tests.support.servers import https_server, proxy

PILOT_TIME = "2023-08-04T12:00:00Z"


def check_pilot(cli):
    expected = data("ripe-pilot/expected-vrps.csv").read_text().splitlines()
    rows = cli("export", "--format", "csv").out.splitlines()
    assert (rows[0], sorted(rows[1:]), len(rows) - 1) == (expected[0], sorted(expected[1:]), 782)
    assert len(cli("objects", "--type", "cer", "--status", "valid", "--format", "json").json) == 506
    return [(each["code"], each["letter"]) for each in cli("warnings", "--format", "json").json]


def test_the_pilot_repository_from_its_mirror(cli):
    pilot = data("ripe-pilot")
    arguments = [
        "--tal",
        pilot / "ripe-pilot.tal",
        "--mirror",
        pilot / "mirror",
        "--at",
        PILOT_TIME,
    ]
    assert cli("sync", *arguments).code == 0
    assert check_pilot(cli) == [("manifest.none", "B")]


def test_the_pilot_repository_from_its_snapshot_through_a_proxy(cli, tmp_path, monkeypatch):
    pilot, host = data("ripe-pilot"), "localcert.ripe.net"
    notification = gzip.decompress((pilot / "notification.xml.gz").read_bytes())
    snapshot = notification.decode().split(f'<snapshot uri="https://{host}')[1].split('"')[0]
    bodies = {"/rrdp/notification.xml": "notification.xml.gz", snapshot: "snapshot.xml.gz"}
    with https_server(tmp_path / "served", names=(host,)) as server:
        shutil.copytree(pilot / "mirror" / host / "ta", server.root / "ta")
        for path, name in bodies.items():
            body = (pilot / name).read_bytes()
            server.answers[path] = lambda to, body=body: to.reply(
                200, body, {"Content-Encoding": "gzip"}
            )
        with proxy({host: server.server_address[1]}) as through:
            monkeypatch.setenv("https_proxy", through.url)
            arguments = ["--tal", pilot / "ripe-pilot.tal", "--ca-bundle", server.bundle]
            assert cli("sync", *arguments, "--no-rsync", "--at", PILOT_TIME).code == 0
    # The one CA without a manifest has a repository of its own, which the proxy refuses.
    assert check_pilot(cli) == [("fetch.unreachable", None), ("manifest.none", "B")]


def test_the_top_of_the_production_tree(cli, tmp_path):
    top = data("ripe-ta-2019")
    arguments = [
        "--tal",
        top / "ripe.tal",
        "--mirror",
        top / "mirror",
        "--at",
        "2019-04-06T12:00:00Z",
    ]
    assert cli("sync", *arguments).code == 0
    seen = read_result(tmp_path / "data")
    assert (list(seen.statuses.values()), seen.letters, len(seen.findings)) == (
        ["valid"] * 4,
        "B",
        1,
    )
    assert seen.findings[0].publication_point == "rsync://rpki.ripe.net/repository/aca/"
    strict = cli("sync", *arguments, "--strict")
    assert (strict.code, "cms.ber" in strict.err) == (1, True)


def test_two_whole_registries_give_the_ccr_of_rpki_client(cli, tmp_path):
    production = data("production")
    subprocess.run(["tar", "-xf", production / "afrinic-lacnic.tar.xz"], cwd=tmp_path, check=True)
    tals = [f"--tal={ROOT}/tal/{name}.tal" for name in ("afrinic", "lacnic")]
    sources = *tals, "--mirror", tmp_path / "mirror", "--at", "2023-11-07T22:05:20Z"
    assert cli("sync", *sources).code == 0
    shutil.rmtree(tmp_path / "mirror")  # pytest would keep its 48,000 files
    assert cli("export", "--format", "ccr", "--output", tmp_path / "ours.ccr").code == 0
    assert filecmp.cmp(tmp_path / "ours.ccr", production / "afrinic-lacnic.ccr", shallow=False)
    assert len(cli("export", "--format", "csv").out.splitlines()) - 1 == 39_746
