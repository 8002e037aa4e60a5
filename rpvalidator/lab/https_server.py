"""An RRDP server on loopback: for any directory, or for only the public files of a built lab."""

import gzip
import re
import shutil
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import TCPServer
from typing import Any, Self
from urllib.parse import urlsplit

import trustme

from rpvalidator.lab.directory import LabDirectory, replace_file
from rpvalidator.model import uri
from rpvalidator.model.errors import Error, InputError

_LARGEST_TO_COMPRESS = 4 << 20
_PUBLIC = re.compile(r"notification\.xml|[\w-]+\.cer|[0-9a-f-]{36}/(snapshot|delta)-[0-9]+\.xml")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 60
    path = ""  # the default, for a malformed request that has no path
    server: "Server"

    def do_GET(self) -> None:
        self.server.answers.get(self.path, Handler.send_file)(self)

    def send_file(self) -> None:
        root, name = self.server.root.resolve(), self.server.file_name(self.path)
        path = (root / name).resolve()
        if not (path.is_relative_to(root) and path.is_file()):
            self.reply(404)
            return
        status = path.stat()
        etag = f'"{status.st_ino:x}-{status.st_mtime_ns:x}"'
        headers = {"ETag": etag, "Last-Modified": formatdate(status.st_mtime, usegmt=True)}
        accepts_gzip = "gzip" in self.headers.get("Accept-Encoding", "")
        if self.headers.get("If-None-Match") == etag:
            self.reply(304, headers=headers)
        elif accepts_gzip and status.st_size <= _LARGEST_TO_COMPRESS:
            body = gzip.compress(path.read_bytes(), 1)
            self.reply(200, body, headers | {"Content-Encoding": "gzip"})
        else:
            self.reply(200, headers=headers | {"Content-Length": str(status.st_size)})
            with path.open("rb") as file:
                shutil.copyfileobj(file, self.wfile, 1 << 18)

    def reply(self, status: int, body: bytes = b"", headers: dict[str, str] | None = None) -> None:
        self.send_response(status)
        length = {} if status == 304 else {"Content-Length": str(len(body))}
        for name, value in (length | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        self.server.log(self.path, int(code))

    def log_message(self, format: str, *args: Any) -> None:
        """Requests go to the server's `log`, and nothing to the terminal."""


class Server(ThreadingHTTPServer):
    """Clients need the certificate of `issuer`, a CA that is made for this server."""

    request_queue_size = 256

    def __init__(self, root: Path, port: int = 0, names: tuple[str, ...] = ()) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.root = root
        self.answers: dict[str, Callable[[Handler], object]] = {}  # by path, in place of the file
        self.log: Callable[[str, int], object] = lambda path, status: None
        self.issuer = trustme.CA()
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.issuer.issue_cert(*(names or ("localhost", "127.0.0.1"))).configure_cert(self.tls)

    @property
    def url(self) -> str:
        return f"https://127.0.0.1:{self.server_address[1]}/"

    def file_name(self, path: str) -> str:
        """The file under `root` that a request names. An empty name is not found."""
        return path.lstrip("/")

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own would ask the resolver for our name

    def finish_request(self, request: Any, client_address: Any) -> None:
        request.settimeout(Handler.timeout)
        with suppress(OSError), self.tls.wrap_socket(request, server_side=True) as secured:
            super().finish_request(secured, client_address)

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.server_close()


class Site(Server):
    """Answers each request from the latest build."""

    def __init__(self, lab: LabDirectory) -> None:
        state = lab.state()
        if state is None:
            raise InputError(f"{lab.root} holds no lab; run `rpvalidator lab build` first")
        _, host, port = uri.origin(state.rrdp)
        if host not in ("127.0.0.1", "localhost"):
            raise InputError(
                f"this lab is built for {state.rrdp}, and `lab serve` listens on 127.0.0.1 only; "
                f"change rrdp in the plan, or give {lab.root / 'rrdp'} to that host's web server"
            )
        try:
            super().__init__(lab.current / "rrdp", port)
        except OSError as error:
            raise Error(
                f"cannot listen on 127.0.0.1:{port}: {error.strerror}; "
                "stop the program on that port, or change rrdp in the plan and build again"
            ) from None
        self.state, self.prefix = state, urlsplit(state.rrdp).path
        # The key of this CA is never stored, so nothing can use it after this process ends.
        self.bundle = lab.root / "https-ca.pem"
        replace_file(self.bundle, self.issuer.cert_pem.bytes())

    def file_name(self, path: str) -> str:
        name = path.removeprefix(self.prefix)
        return name if path.startswith(self.prefix) and _PUBLIC.fullmatch(name) else ""
