"""Real servers, on loopback."""

import os
import select
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

from rpvalidator.lab.https_server import Server
from tests.support.outside import accepts, eventually, free_port, program


@contextmanager
def https_server(root, **options):
    root.mkdir(exist_ok=True)
    with Server(root, **options) as server:
        server.bundle = root / "ca.pem"
        server.issuer.cert_pem.write_to_path(str(server.bundle))
        server.requests = []
        server.log = lambda path, status: server.requests.append((path, status))
        server.closing = threading.Event()  # what a handler that hangs waits for
        yield server
        server.closing.set()


@contextmanager
def rsync_daemon(root, modules=("main", "other"), privileged=True):
    """Unless `privileged`, modes bind the daemon, so anyone must be able to reach `root`."""
    port = free_port()
    lines = ["use chroot = no", "reverse lookup = no", f"log file = {root}/log"]
    lines += ["transfer logging = yes", "log format = transferred %f"]
    lines += ["uid = 0", "gid = 0"] if os.getuid() == 0 and privileged else []
    for module in modules:
        (root / f"127.0.0.1:{port}" / module).mkdir(parents=True)
        lines += [f"[{module}]", f"path = {root}/127.0.0.1:{port}/{module}"]
    (root / "rsyncd.conf").write_text("\n".join(lines) + "\n")
    command = [program("rsync"), "--daemon", "--no-detach", "--address=127.0.0.1", f"--port={port}"]
    with subprocess.Popen(
        [*command, f"--config={root}/rsyncd.conf"], stdin=subprocess.DEVNULL
    ) as process:
        try:
            eventually(lambda: accepts(port))
            yield SimpleNamespace(
                root=root, url=f"rsync://127.0.0.1:{port}/", port=port, log=root / "log"
            )
        finally:
            process.kill()


@contextmanager
def dead_address(address, port):
    """A loopback listener whose backlog is full, so that a connection to it is never answered."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with (
        socket.create_server((address, port), family=family, backlog=0),
        socket.socket(family) as filler,
    ):
        filler.connect((address, port))
        yield


@contextmanager
def tcp_server(handle, address=("127.0.0.1", 0)):
    """Calls `handle` with each connection, and yields the port."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                handle(self.request)

    with socketserver.ThreadingTCPServer(address, Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


def relay(client, port, most_bytes=float("inf")):
    """Join a connection to a loopback port, until that has sent `most_bytes`."""
    with socket.create_connection(("127.0.0.1", port)) as upstream:
        while most_bytes > 0:
            for source in select.select([client, upstream], [], [])[0]:
                chunk = source.recv(4096)
                if not chunk:
                    return
                most_bytes -= len(chunk) * (source is upstream)
                (client if source is upstream else upstream).sendall(chunk)


@contextmanager
def proxy(ports, tls=None):
    """An HTTPS proxy that knows the loopback port for some hosts, and refuses all others."""
    asked, requests = [], []

    def handle(client):
        client = tls.wrap_socket(client, server_side=True) if tls else client
        request = b""
        while not request.endswith(b"\r\n\r\n") and (byte := client.recv(1)):
            request += byte
        host = request.split()[1].decode().rpartition(":")[0]
        asked.append(host)
        requests.append(request.decode())
        client.sendall(b"HTTP/1.1 %d -\r\n\r\n" % (200 if host in ports else 502))
        if host in ports:
            relay(client, ports[host])

    with tcp_server(handle) as port:
        yield SimpleNamespace(
            url=f"http://127.0.0.1:{port}", port=port, asked=asked, requests=requests
        )
