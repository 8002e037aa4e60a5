"""`--notify-url`, `--notify-command` and `--after-export`, under `sync` and under `serve`."""

import json
import os
import signal
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from rpvalidator.model.times import HOUR
from rpvalidator.monitoring import hooks, notifications
from rpvalidator.store.locks import is_locked
from tests.support.outside import eventually
from tests.support.serving import following, serving

SECRET = "s3cr3t"


@pytest.fixture
def hook():
    """A webhook. It takes a message only while its `status` is 200, and hangs if that is None."""
    hook, ended = SimpleNamespace(status=200, messages=[], requests=0), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, status = self.rfile.read(int(self.headers["Content-Length"])), hook.status
            hook.requests += 1
            if status is None:
                ended.wait()
                return
            if status == 200:
                hook.messages.append(json.loads(body))
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        hook.url = f"http://127.0.0.1:{server.server_port}/{SECRET}"
        hook.codes = lambda: [[one["code"] for one in each["problems"]] for each in hook.messages]
        yield hook
        ended.set()
        server.shutdown()


@pytest.fixture
def sync(lab, cli):
    lab.anchor.roa(9, "10.0.0.0/8")
    lab.anchor.roa(1, "10.1.0.0/16", file="1.roa")
    (lab.root / "routes.txt").write_text("10.1.0.0/16 => 1\n")

    def sync(*options):
        lab.publish()
        return cli("sync", *lab.arguments(), "--watch", lab.root / "routes.txt", *options)

    return sync


def test_one_incident_gives_one_message_and_one_recovery(lab, cli, sync, hook):
    options = "--notify-url", hook.url, "--notify-command", f"cat >> {lab.root}/told"
    sync(*options)
    lab.anchor.withdraw("1.roa")
    sync(*options)
    sync(*options)
    (message,) = hook.messages
    health = cli("status", "-f", "json").json["health"]
    assert {name: message[name] for name in health} == health
    assert "critical: " in message["text"] and "10.1.0.0/16 AS1" in message["text"]
    lab.anchor.roa(1, "10.1.0.0/16")
    sync(*options)
    sync(*options)
    assert hook.codes() == [["watch.invalid"], []] and "ended: " in hook.messages[1]["text"]
    piped = map(json.loads, (lab.root / "told").read_text().splitlines())
    assert [each["problems"] for each in piped] == [each["problems"] for each in hook.messages]


@pytest.mark.parametrize("status", [500, 302, None])
def test_a_receiver_that_was_down_hears_of_an_incident_that_ended(
    lab, sync, hook, status, monkeypatch
):
    sync()
    lab.anchor.withdraw("1.roa")
    with monkeypatch.context() as patch:
        patch.setattr(notifications, "POST_SECONDS", 0.2)
        hook.status = status
        output = sync("--notify-url", hook.url)
    assert (output.code, "gets its message later" in output.err) == (0, True)
    lab.anchor.roa(1, "10.1.0.0/16")
    hook.status = 200
    sync("--notify-url", hook.url)
    assert hook.codes() == [["watch.invalid"], []]


def test_a_missing_result_and_a_failed_sync_are_told_once(lab, cli, sync, hook):
    broken = "--slurm", lab.root / "absent.json"
    for options in (broken, broken, (), broken, broken, ()):
        sync("--notify-url", hook.url, *options)
    assert cli("sync", *lab.arguments(), "--notify-url", hook.url).code == 2  # without --watch
    assert hook.codes() == [["no-result"], [], ["failed"], [], ["failed"]]


def test_an_unreadable_result_ends_no_incident(lab, sync, hook):
    lab.anchor.withdraw("1.roa")
    sync("--notify-url", hook.url)
    for path in lab.data_dir.glob("rpki.sqlite*"):
        path.write_bytes(b"not a database" * 100)
    for _ in range(2):
        sync("--notify-url", hook.url, "--slurm", lab.root / "absent.json")
    assert hook.codes() == [["watch.invalid"], ["no-result"]]
    assert "ended" not in hook.messages[1]["text"]


@pytest.fixture
def refusing_port():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]


def test_the_url_is_kept_secret(lab, cli, sync, refusing_port):
    lab.anchor.withdraw("1.roa")
    url, config = f"http://127.0.0.1:{refusing_port}/{SECRET}", lab.root / "c.toml"
    outputs = [sync("-v", "--notify-url", url), cli("settings", "--notify-url", url)]
    assert "gets its message later" in outputs[0].err
    outputs.append(cli("sync", "--notify-url", f"htp://127.0.0.1/{SECRET}"))
    outputs.append(sync("--notify-url", f"http://127.0.0.1:99999/{SECRET}"))
    config.write_text(f'notify-url = ["{url}"]')
    outputs.append(cli("settings", "--config", config))
    assert [each.code for each in outputs] == [0, 0, 2, 0, 2] and SECRET not in repr(outputs)
    stored = [path.read_bytes() for path in lab.data_dir.rglob("*") if path.is_file()]
    assert SECRET.encode() not in b"".join(stored)


def test_a_repository_s_text_reaches_no_shell_and_pings_nobody(lab, sync, monkeypatch):
    monkeypatch.chdir(lab.root)
    lab.anchor.ghostbusters({"FN": "@all <!here> &#64;x $(touch ran)", "EMAIL": "a@example.net"})
    lab.anchor.withdraw("1.roa")
    sync("--notify-command", "cat > told")
    text = json.loads(Path("told").read_text())["text"]
    assert "$(touch ran)" in text and not set("@<&") & set(text) and not Path("ran").exists()


def test_a_trial_in_another_directory_tells_no_configured_receiver(lab, sync, hook):
    lab.anchor.withdraw("1.roa")
    for owner, expected in (("elsewhere", []), ("data", [["watch.invalid"]])):
        (lab.root / "c.toml").write_text(f'data-dir = "{owner}"\nnotify-url = "{hook.url}"')
        sync("--config", lab.root / "c.toml")
        assert hook.codes() == expected


def test_serve_tells_of_a_dead_child_once_the_receiver_is_back(lab, hook):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    options = f"--export=bird:{lab.root}/out", f"--after-export=echo ran | tee -a {lab.root}/ran"
    with serving(*lab.arguments(), *options, "--jobs=1", "--notify-url", hook.url) as server:
        server.logs("Published")
        pid, hook.status = server.process.pid, 503
        (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        assert SECRET not in Path(f"/proc/{child}/cmdline").read_text()
        os.kill(int(child), signal.SIGKILL)
        server.logs("gets its message later")
        hook.status = 200
        eventually(lambda: len(hook.messages) == 2)
        assert hook.codes() == [["failed"], []] and SECRET not in server.log
    assert (lab.root / "ran").read_text() == "ran\n"


def test_serve_tells_of_age_without_a_publication_and_alone(lab, cli, hook):
    lab.begin_ago(4 * HOUR)
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    with following(lab, "--notify-url", hook.url):
        eventually(lambda: hook.messages)
        eventually(lambda: '"waiting": []' in (lab.data_dir / "told/notify-url.json").read_text())
    with following(lab, "--notify-url", hook.url):
        eventually(lambda: is_locked(lab.data_dir / "told/notify-url.lock"))
        cli("sync", *lab.arguments(), "--notify-url", hook.url)
        eventually(lambda: len(hook.messages) > 1)
        assert hook.codes() == [["stale"], []]


@pytest.fixture
def exporting(lab, sync):
    """Syncs, and returns the output and whether the command ran."""

    def run(name):
        (lab.root / "ran").unlink(missing_ok=True)
        command = f"cd {lab.root}; cp out ran; if test -e broken; then echo no socket; exit 7; fi"
        output = sync("--export", f"{name}:{lab.root}/out", "--after-export", command)
        return output, (lab.root / "ran").exists()

    return run


@pytest.mark.parametrize(
    ("name", "for_an_aspa", "for_an_expiry"),
    [("bird", False, False), ("json", True, False), ("openbgpd", False, True)],
)
def test_the_command_runs_only_for_changed_payloads(
    lab, exporting, name, for_an_aspa, for_an_expiry
):
    assert [exporting(name)[1] for _ in range(2)] == [True, False]
    lab.wait(60)
    lab.anchor.publish()
    assert exporting(name)[1] == for_an_expiry
    lab.ca("one").aspa(1, 2)
    assert exporting(name)[1] == for_an_aspa
    lab.anchor.roa(2, "10.2.0.0/16")
    assert exporting(name)[1] and "10.2.0.0/16" in (lab.root / "ran").read_text()
    (lab.root / "out").unlink()
    assert exporting(name)[1]


def test_a_failed_command_is_shown_and_tried_again(lab, cli, exporting):
    (lab.root / "broken").touch()
    for _ in range(2):
        output, ran = exporting("bird")
        assert (output.code, ran, "exited with 7 (no socket)" in output.err) == (1, True, True)
    assert "no socket" in cli("status", "--check").out
    (lab.root / "broken").unlink()
    assert [exporting("bird")[1] for _ in range(2)] == [True, False]
    assert cli("status", "--check").code == 0


def test_a_command_that_hangs_is_killed_and_one_without_a_file_is_refused(lab, sync, monkeypatch):
    monkeypatch.setattr(hooks, "COMMAND_SECONDS", 0.1)
    assert "killed" in sync("--export", f"csv:{lab.root}/out", "--after-export", "sleep 99").err
    assert sync("--after-export", "true").code == 2
