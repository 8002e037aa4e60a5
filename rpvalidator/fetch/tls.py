"""The CAs that are trusted for HTTPS."""

import os
import ssl
import threading
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

_BUNDLE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE")
_loading = threading.Lock()  # so that the threads of a first run load the bundle once


class _SharedContext(ssl.SSLContext):
    def set_alpn_protocols(self, alpn_protocols: Iterable[str]) -> None:
        """urllib3 calls this for each connection, and OpenSSL would free a list that is in use."""


def tls_context(ca_bundle: Path | None) -> ssl.SSLContext:
    """Cached until the CA bundle changes, because loading it costs as much as a dozen polls."""
    bundles = (ca_bundle, *map(os.environ.get, _BUNDLE_VARIABLES))
    path = next((str(each) for each in bundles if each), None) or _mozilla_bundle()
    try:
        with _loading:
            status = os.stat(path)
            return _load_ca_bundle(path, (status.st_ino, status.st_size, status.st_ctime_ns))
    except OSError as error:
        cause = f"cannot read the CA bundle {path}: {error.strerror or error}"
        raise Rejection(Rule.FETCH_TLS, cause) from None


@lru_cache(maxsize=2)
def _load_ca_bundle(path: str, version: tuple[int, ...]) -> ssl.SSLContext:
    context = _SharedContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.hostname_checks_common_name = False
    ssl.SSLContext.set_alpn_protocols(context, ["http/1.1"])
    if os.path.isdir(path):
        context.load_verify_locations(capath=path)
    else:
        context.load_verify_locations(cafile=path)
    return context


def _mozilla_bundle() -> str:
    import certifi  # slow to import, and not needed with any other bundle

    return certifi.where()
