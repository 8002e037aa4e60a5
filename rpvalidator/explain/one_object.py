"""Tracing one object or CA: its chain, what keeps it from use, and whom to tell."""

from collections.abc import Iterable
from dataclasses import replace

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.causes import VANISHED, Blame, Descent
from rpvalidator.explain.chain import Chains, Link
from rpvalidator.explain.claims import Claim, Scope, Served
from rpvalidator.explain.explanation import Cause, Trace
from rpvalidator.model.findings import Status
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.store.result.provenance import Held, Place
from rpvalidator.store.result.published import Published

_SYNC = "Run `rpvalidator sync`."


class Tracer:
    def __init__(self, published: Published, scope: Scope) -> None:
        self.published = published
        self.blame = Blame(published)
        self.served = Served(published)
        self.chains = Chains(self.blame, scope)

    def of_place(self, place: Place) -> Trace:
        chain = self.chains.to_place(place)
        causes = tuple(map(Cause.of, self.blame.trouble(place)))
        return Trace(chain[-1].uri, (), chain, None, causes, self.chains.contacts(place))

    def of_file(self, descent: Descent, payloads: Iterable[Claim]) -> Trace:
        """It has no causes exactly when the file is in use."""
        place, files = descent
        chain, expires = self.chains.along(descent), None
        if place and self.blame.status(place, files[0]) == Status.VALID:
            expires, last = min(_ends(chain))
            causes = [_lapsed(expires, last)] if expires < self.published.now else []
        else:
            causes = list(map(Cause.of, self.blame.faults(descent))) or [self._unjudged(descent)]
        if causes and place:
            fetching = map(Cause.of, self.blame.fetch_trouble(place))
            causes += [each for each in fetching if each not in causes]
        troubled = causes or any(link.findings for link in chain)
        contacts = self.chains.contacts(place, files) if troubled else ()
        return Trace(
            files[-1].uri,
            tuple(payloads),
            chain,
            None if causes else expires,
            tuple(causes),
            contacts,
        )

    def in_use(self, files: Iterable[Held]) -> Held | None:
        """The first that the run made valid."""
        for file in files:
            place, (top, *_) = self.blame.descent(file)
            if place and self.blame.status(place, top) == Status.VALID:
                return file
        return None

    def _unjudged(self, descent: Descent) -> Cause:
        """Why a file is not used although no finding says so."""
        place, top = descent.place, descent.files[0]
        if self.blame.status(place, top) == VANISHED:
            return Cause(
                None,
                "the object is no longer published",
                top.uri,
                "If this was not meant, the CA must publish it again.",
            )
        if place is None:
            return Cause(
                None,
                "no certificate under a trust anchor in use leads to this directory",
                top.directory,
                "The CA needs a certificate from its parent; or check that its TAL is in use.",
            )
        return Cause(
            None,
            "the last run did not use the file: it came later, or is another CA's",
            top.uri,
            f"{_SYNC} If that changes nothing, its CA has no valid certificate.",
        )


def as_filtered(trace: Trace) -> Trace:
    """The trace of a valid object whose payloads the operator has chosen not to serve."""
    advice = "Remove the filter from your SLURM file if the payload should be served."
    cause = Cause(None, "a SLURM filter removes it", trace.uri or "", advice, None, "RFC 8416 3.3")
    return replace(trace, expires=None, causes=(cause,))


def as_left_out(trace: Trace) -> Trace:
    """The trace of a valid ASPA whose customer has too many providers to be served."""
    rule = Rule.LIMIT_ASPA_PROVIDERS
    message = f"{rule.summary}, so all its ASPAs are left out"
    cause = Cause(rule.code, message, trace.uri or "", advice_for(rule.code), None, rule.reference)
    return replace(trace, expires=None, causes=(cause,))


def _ends(chain: tuple[Link, ...]) -> Iterable[tuple[int, str]]:
    for link in chain:
        if link.not_after is not None:
            yield link.not_after, link.uri
        if link.crl_next_update is not None:
            yield link.crl_next_update, link.publication_point or link.uri


def _lapsed(expires: int, location: str) -> Cause:
    message = (
        f"a certificate or CRL on the path ended at {format_time(expires)}, after the last run"
    )
    return Cause(None, message, location, _SYNC, expires)
