"""The hosts that the last run knew, so that a typing error does not look like a clean answer."""

from itertools import chain

from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.text import suggestion
from rpvalidator.store import schema
from rpvalidator.store.result import listings, provenance
from rpvalidator.store.result.published import Published


def known_host(published: Published, text: str) -> str:
    """The host in a user's text. Refuses one that has no repository, CA or finding."""
    host = uri.host_named(text)
    known = {uri.host(each.uri) for each in listings.fetches(published)} - {""}
    if host in known:  # the usual case, for which no finding has to be read
        return host
    past = (each.finding for each in listings.past_findings(published))
    findings = chain(listings.findings(published), past)
    addresses = (address for each in findings for address in (each.uri, each.repository or ""))
    known |= set(map(uri.host, addresses)) - {""}
    if host not in known and not repositories_of_cas_at(published, host):
        remedy = suggestion(host, known) or "`rpvalidator status` lists them"
        raise InputError(f"the last run found no repository at {text!r}; {remedy}")
    return host


def repositories_of_cas_at(published: Published, host: str) -> set[str]:
    """Of the CAs whose directory is on this host. Their RRDP server may have another name."""
    near = provenance.POINTS.where(schema.points.c.directory.contains(host, autoescape=True))
    points = provenance.points(published, near)
    return {each.repository for each in points if uri.host(each.directory) == host}
