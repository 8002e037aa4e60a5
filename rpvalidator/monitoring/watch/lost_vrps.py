"""The VRPs that were lost around a prefix before it was first watched, and why a ROA is unused."""

from collections.abc import Collection, Iterator
from functools import cache

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.claims import VrpClaim, claims_in
from rpvalidator.explain.explanation import Cause
from rpvalidator.explain.lost_payloads import claim_of
from rpvalidator.model.resources import Prefix, Resources
from rpvalidator.store.result import history, provenance


def lapsed_vrps(explainer: Explainer, prefixes: Collection[Prefix]) -> dict[VrpClaim, str]:
    """Each lost VRP that covers one of the prefixes or lies within one, with the URI of its ROA.

    The history has those that were served. The cache has those that lapsed before the first run.
    """
    lapsed = dict(_in_unused_roas(explainer, prefixes)) if prefixes else {}
    for prefix in prefixes:
        for loss in history.losses(explainer.published, prefix=prefix):
            if loss.uri and loss.cause_uri and isinstance(vrp := claim_of(loss), VrpClaim):
                lapsed[vrp] = loss.uri
    return lapsed


def why_unused(explainer: Explainer, roa: str) -> Cause | None:
    """None if the ROA is not stored, or is in use."""
    for file in provenance.stored_at(explainer.published, roa)[:1]:
        return next(iter(explainer.of_file(explainer.index.path_to(file), ()).causes), None)
    return None


def _in_unused_roas(
    explainer: Explainer, prefixes: Collection[Prefix]
) -> Iterator[tuple[VrpClaim, str]]:
    """Anyone can publish a ROA that fails. It counts only under a CA that holds its prefix."""
    watched, resources_of = Resources.parse(*map(str, prefixes)), cache(explainer.resources)
    for file in explainer.index.unused_files(".roa"):
        vrps = [
            each
            for each in claims_in(file.name, file.content)
            if isinstance(each, VrpClaim)
            and any(Resources.parse(str(each.prefix)).touching(watched))
        ]
        if vrps and (point := explainer.index.path_to(file).point):
            yield from ((vrp, file.uri) for vrp in vrps if resources_of(point).holds(vrp.prefix))
