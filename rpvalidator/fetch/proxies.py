"""Which proxy the environment names for an HTTPS request."""

import ipaddress
import os
from base64 import b64encode
from typing import NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

_PROXY_PORTS = {"http": 80, "https": 443}  # as in any URL and in requests; curl takes 1080 for http


class Proxy(NamedTuple):
    scheme: str
    host: str
    port: int
    headers: dict[str, str]  # for the CONNECT request


def proxy_for(host: str, port: int) -> Proxy | None:
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    for variable in ("https_proxy", "all_proxy"):
        if setting := os.environ.get(variable, os.environ.get(variable.upper(), "")).strip():
            entries = exempt.lower().replace(",", " ").split()
            if any(_is_exempt(entry, host, port) for entry in entries):
                return None
            return _parse_proxy(variable, setting)
    return None


def _parse_proxy(variable: str, setting: str) -> Proxy:
    """`[scheme://][user[:password]@]host[:port]`. Messages must not quote the password."""
    scheme, _, rest = (setting if "://" in setting else f"http://{setting}").partition("://")
    credentials, _, authority = rest.rpartition("@")
    scheme = scheme.lower()
    try:
        parts = urlsplit(f"//{authority}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or scheme not in _PROXY_PORTS:
        raise Rejection(Rule.FETCH_UNREACHABLE, f"{variable} does not name an HTTP or HTTPS proxy")
    headers = {}
    if credentials:
        pair = os.fsencode(credentials if ":" in credentials else f"{credentials}:")
        headers["Proxy-Authorization"] = f"Basic {b64encode(unquote_to_bytes(pair)).decode()}"
    return Proxy(scheme, host, port or _PROXY_PORTS[scheme], headers)


def _is_exempt(entry: str, host: str, port: int) -> bool:
    """An entry of `no_proxy` is `*`, a range of addresses, or a domain with or without a port."""
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        suffix = f".{entry.lstrip('.')}"
        return entry == "*" or f".{host}".endswith(suffix) or f".{host}:{port}".endswith(suffix)
