"""Serving a built lab: its RRDP files and trust anchor certificates, and nothing else."""

import re
from urllib.parse import urlsplit

from rpvalidator.lab.directory import LabDirectory
from rpvalidator.lab.disk import replace_file
from rpvalidator.lab.https_server import Handler, Server
from rpvalidator.model import uri
from rpvalidator.model.errors import Error, InputError

_PUBLIC = re.compile(r"notification\.xml|[\w-]+\.cer|[0-9a-f-]{36}/(snapshot|delta)-[0-9]+\.xml")


class _PublicFiles(Handler):
    server: "Site"

    def do_GET(self) -> None:
        name = self.path.removeprefix(self.server.prefix)
        if self.path.startswith(self.server.prefix) and _PUBLIC.fullmatch(name):
            self.send_named(name)
        else:
            self.reply(404)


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
        self.RequestHandlerClass = _PublicFiles
        self.state, self.prefix = state, urlsplit(state.rrdp).path
        # The key of this CA is never stored, so nothing can use it after this process ends.
        self.bundle = lab.root / "https-ca.pem"
        replace_file(self.bundle, self.issuer.cert_pem.bytes())
