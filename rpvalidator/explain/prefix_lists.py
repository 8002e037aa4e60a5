"""The signed prefix lists that name an AS or a prefix. They are shown apart from the payloads."""

from collections import defaultdict
from itertools import chain

from rpvalidator.explain.explainer import Explainer
from rpvalidator.model.resources import Prefix
from rpvalidator.objects import lenient
from rpvalidator.store.result import search
from rpvalidator.store.result.provenance import StoredFile
from rpvalidator.store.result.selection import Selection


def prefix_lists_in_scope(explainer: Explainer) -> list[StoredFile]:
    """One for each URI, in order: the copy that is in use, or else the newest."""
    scope, copies = explainer.selection, defaultdict[str, list[StoredFile]](list)
    valid = search.valid_prefix_lists(explainer.published)
    for file in chain(valid, explainer.index.unused_files(".spl")):
        listed = lenient.prefix_list_in(file.content)
        if listed and (listed.asn in scope.asns or _names(scope, listed.prefixes)):
            copies[file.uri].append(file)
    return [explainer.in_use(same) or max(same) for _, same in sorted(copies.items())]


def _names(scope: Selection, prefixes: tuple[Prefix, ...]) -> bool:
    """Section 4 of the draft: a listed prefix does not stand for its more specifics."""
    return any(
        asked.covers(listed) if scope.more_specifics else asked == listed
        for asked in scope.prefixes
        for listed in prefixes
    )
