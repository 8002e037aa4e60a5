"""`lab serve`, and the manual's examples."""

import http.client
import re
import shlex
import shutil
import signal
import socket
import ssl
import subprocess

from rpvalidator.lab.directory import LabDirectory
from rpvalidator.lab.https_server import Site
from tests.support.lab import PROGRAM, read_result
from tests.support.outside import ROOT, free_port
from tests.support.plans import ANCHOR, ISP, Planned, roa


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/lab.md").read_text(), re.DOTALL)


def at_port(port, path=""):
    return f'rrdp = "https://127.0.0.1:{port}/{path}"'


def test_the_manuals_first_steps(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in examples("sh")[0].splitlines():
        command, _, file = line.partition(" > ")
        result = cli(*shlex.split(command)[1:])
        assert result.code == 0, result.err
        if file:
            (tmp_path / file).write_text(result.out)
    assert "10.1.128.0/20" in result.out
    seen = read_result(tmp_path / "lab/data")
    assert (len(seen.vrps), len(seen.keys), len(seen.aspas), seen.codes) == (3, 1, 1, set())

    plan = tmp_path / "plan.toml"
    plan.write_text(plan.read_text().replace('["10.1.0.0/16"]', '["10.2.0.0/16"]'))
    assert cli("lab", "build", "plan.toml", "--out", "lab").err == examples("text")[0]


def test_the_manuals_plans(tmp_path):
    transfer, drill = (
        Planned(tmp_path / str(number)).validate(text)
        for number, text in enumerate(examples("toml"))
    )
    assert (transfer.asns, transfer.codes) == ({64496, 64497}, set())
    assert drill.codes == {"resources.overclaim", "manifest.missing-files"}


def test_the_printed_command_syncs_and_then_takes_a_delta(planned, cli):
    planned.out = planned.root / "my lab"
    settings = at_port(free_port(), "rrdp/")
    planned.build(settings, ANCHOR, ISP, roa(1))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*PROGRAM, "lab", "serve", planned.out], **pipes) as server:
        try:
            program, *arguments = shlex.split(server.stdout.readline())
            assert (program, cli(*arguments).code) == ("rpvalidator", 0)
            assert read_result(planned.out / "data").asns == {1}
            planned.build(settings, ANCHOR, ISP, roa(2))
            assert cli(*arguments).code == 0
        finally:
            server.send_signal(signal.SIGTERM)
        log = server.stderr.read()
    seen = read_result(planned.out / "data")
    assert (seen.asns, seen.codes) == ({2}, set())
    assert re.findall(r"200 /rrdp/.*/(.*)", log) == ["snapshot-1.xml", "delta-2.xml"]
    assert "Traceback" not in log


def test_only_public_files_are_served(planned):
    port = free_port()
    planned.build(at_port(port), ANCHOR)
    key = planned.out / "keys/local.pem"
    shutil.copy(key, planned.out / "rrdp")
    (planned.out / "rrdp/linked.cer").symlink_to(key)
    with Site(LabDirectory(planned.out)) as site:
        assert site.server_address == ("127.0.0.1", port)
        assert b"PRIVATE" not in site.bundle.read_bytes()
        trust = ssl.create_default_context(cafile=site.bundle)
        connection = http.client.HTTPSConnection("127.0.0.1", port, context=trust)

        def status(path):
            connection.request("GET", path)
            response = connection.getresponse()
            response.read()
            return response.status

        assert {status("/notification.xml"), status("/local.cer")} == {200}
        private = ["/", "/local.pem", "/linked.cer", "/keys/local.pem", "/../state.json", str(key)]
        private += ["/../../../keys/local.pem", "/%2e%2e/%2e%2e/%2e%2e/keys/local.pem"]
        assert set(map(status, private)) == {404}
        connection.close()


def test_serve_says_why_it_cannot(planned, cli):
    def refusal():
        result = cli("lab", "serve", planned.out)
        assert (result.out, result.err.count("\n")) == ("", 1)
        return f"{result.code} {result.err}"

    assert re.match("2 .* holds no lab", refusal())
    planned.build('rrdp = "https://rpki.example.net/"', ANCHOR)
    assert re.match("2 .* listens on 127.0.0.1 only", refusal())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        planned.build(at_port(taken.getsockname()[1]), ANCHOR)
        assert re.match("1 .* cannot listen on", refusal())


def test_the_suggested_sync_leaves_a_successor_to_be_found(tmp_path, cli):
    plan, out = tmp_path / "plan.toml", tmp_path / "lab"
    plan.write_text('[[ca]]\nname = "old"\nresources = "AS1"\ntak = { successor = "new" }')
    said = cli("lab", "build", plan, "--out", out).err
    assert "old.tal" in said and "new.tal" not in said
    assert (out / "new.tal").exists()
