"""The settings of the RTR listener, and its files for TLS (8210bis 9.2)."""

import ssl
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

from rpvalidator.model.errors import InputError, reading
from rpvalidator.rtr.pdu import Timers


@dataclass(frozen=True, slots=True)
class TlsFiles:
    certificate: Path
    key: Path | None  # None if the key is in the certificate's file
    client_ca: Path | None


@dataclass(frozen=True, slots=True)
class RouterSettings:
    highest_version: int
    timers: Timers
    allowed: tuple[IPv4Network | IPv6Network, ...]  # empty means any address
    most_connections: int
    tls: TlsFiles | None
    announce_restart: bool = False


def load_context(files: TlsFiles) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    for path in filter(None, (files.certificate, files.key, files.client_ca)):
        with reading(path):
            path.open("rb").close()
    try:
        # Without a password, OpenSSL would stop the server to ask for one on the terminal.
        context.load_cert_chain(files.certificate, files.key, password="")
    except OSError:
        raise InputError(
            f"cannot use {files.certificate} with the key in {files.key or 'it'}; --tls-cert and "
            "--tls-key must be a PEM certificate and its unencrypted key"
        ) from None
    if files.client_ca:
        try:
            context.load_verify_locations(files.client_ca)
        except OSError:
            raise InputError(
                f"{files.client_ca} holds no PEM certificate; check --tls-client-ca"
            ) from None
        context.verify_mode = ssl.CERT_REQUIRED
    return context
