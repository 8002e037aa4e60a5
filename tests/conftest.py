import ipaddress
import json
import os
import socket
import threading
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from rpvalidator.cli import system_config
from rpvalidator.cli.main import run
from rpvalidator.store.result import default_directory
from rpvalidator.sync.workers.worker_pool import WorkerPool
from tests.support.lab import Lab
from tests.support.servers import https_server, rsync_daemon
from tests.support.workers import judge_in_this_process

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch, tmp_path):
    """No test resolves an outside name, meets the user's proxy, or touches the user's state."""
    resolve = socket.getaddrinfo

    def resolve_loopback(host, *arguments, **options):
        try:
            allowed = host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
        except ValueError:
            allowed = False
        if not allowed:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", resolve_loopback)
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith(("RPVALIDATOR_", "RSYNC_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(system_config, "SYSTEM_CONFIG", tmp_path / "etc/rpvalidator.toml")
    monkeypatch.setattr(default_directory, "SYSTEM_CONFIG", system_config.SYSTEM_CONFIG)


@pytest.fixture(autouse=True)
def use_workers(monkeypatch):
    """A sync in the test's own process starts no worker until the test calls this."""
    real = WorkerPool.flush
    monkeypatch.setattr(WorkerPool, "flush", judge_in_this_process)
    return lambda: monkeypatch.setattr(WorkerPool, "flush", real)


@pytest.fixture
def server(tmp_path):
    with https_server(tmp_path / "served") as running:
        yield running


@pytest.fixture
def daemon(tmp_path):
    with rsync_daemon(tmp_path / "rsyncd") as running:
        yield running


@pytest.fixture
def lab(request, tmp_path):
    """Over RRDP or rsync if the test also uses `server` or `daemon`, and else over a mirror."""
    transports = [name for name in ("server", "daemon") if name in request.fixturenames]
    made = Lab(tmp_path, **{name: request.getfixturevalue(name) for name in transports})
    yield made
    for mark in request.node.iter_markers("provokes"):
        assert mark.args[0] in made.codes_seen, "the test did not provoke the code it claims"


@dataclass
class Output:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, on the `lab` fixture's data directory."""
    monkeypatch.setenv("RPVALIDATOR_DATA_DIR", str(tmp_path / "data"))

    def invoke(*arguments):
        capsys.readouterr()
        code = run(list(map(str, arguments)))
        threading.stack_size(0)  # `sync` shrinks stacks, which a server in this process needs whole
        return Output(code, *capsys.readouterr())

    return invoke
