"""rsync and HTTPS URIs (RFC 5781, RFC 6454), held as checked and normalised strings.

A URI that passes here has no user name, no dot segment and no host or module that a program
could take for an option, so its parts are safe as paths and as arguments.
"""

import re

_HOST = r"(?:[a-z0-9_][a-z0-9_.-]{0,252}|\[[0-9a-f:.]{2,45}\])"
_AUTHORITY = rf"({_HOST})(?::([0-9]{{1,5}}))?"
_MODULE = r"[a-z0-9_][a-z0-9_.+~@=,-]*"
_SEGMENT = r"(?!\.\.?(?:/|$))[!-.0-\[\]-~]+"
_FLAGS = re.ASCII | re.IGNORECASE
_RSYNC = re.compile(rf"rsync://{_AUTHORITY}(/{_MODULE}(?:/{_SEGMENT})*/?)", _FLAGS)
_HTTPS = re.compile(rf"https://{_AUTHORITY}(/[!-\[\]-~]*)", _FLAGS)
_ANY = re.compile(rf"[a-z]+://{_AUTHORITY}", _FLAGS)
_LONGEST = 2048


def rsync_uri(text: str) -> str | None:
    """The normal form of an rsync URI, or None if the URI is not safe."""
    return _normalise(_RSYNC, "rsync", text)


def rsync_file_uri(text: str) -> str | None:
    """As `rsync_uri`, for a URI that must name a file within a module."""
    uri = rsync_uri(text)
    return uri if uri and uri[-1] != "/" and uri.count("/") > 3 else None


def https_uri(text: str) -> str | None:
    """The normal form of an HTTPS URI, or None if the URI is not safe."""
    return _normalise(_HTTPS, "https", text)


def _normalise(pattern: re.Pattern[str], scheme: str, text: str) -> str | None:
    match = pattern.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None:
        return None
    name, port, path = match.groups()
    if port is None:
        return f"{scheme}://{name.lower()}{path}"
    return f"{scheme}://{name.lower()}:{port}{path}" if 0 < int(port) < 65536 else None


def host(uri: str) -> str:
    """The host without its port or brackets; empty if the text is not a URI."""
    match = _ANY.match(uri)
    return match[1].strip("[]").lower() if match else ""


def host_named(text: str) -> str:
    """The host in a user's text, which is a name, an address or a URI, and may have a port."""
    text = text.strip().lower()
    is_bare_ipv6 = text.count(":") > 1 and "[" not in text and "://" not in text
    return text if is_bare_ipv6 else host(text) or host(f"https://{text}") or text


def origin(uri: str) -> tuple[str, str, int]:
    """Scheme, host and port of a normalised URI."""
    scheme = uri.partition(":")[0]
    match = _ANY.match(uri)
    port = match[2] if match else None
    return scheme, host(uri), int(port or (873 if scheme == "rsync" else 443))


def module(uri: str) -> str:
    """`rsync://host/module/` of a normalised rsync URI."""
    return "/".join(uri.split("/", 4)[:4]) + "/"


def split_file(uri: str) -> tuple[str, str]:
    """The directory, with its closing slash, and the file name."""
    directory, _, name = uri.rpartition("/")
    return directory + "/", name
