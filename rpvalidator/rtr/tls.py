"""RTR over TLS (8210bis 9.2)."""

import ssl
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from rpvalidator.model.errors import InputError, reading
from rpvalidator.rtr.settings import TlsFiles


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


def names_address(certificate: dict[str, Any], address: str) -> bool:
    """Whether one of a router's iPAddress identities is the address it connects from."""
    for kind, value in certificate.get("subjectAltName", ()):
        with suppress(ValueError):
            if kind == "IP Address" and ip_address(value.strip()) == ip_address(address):
                return True
    return False
