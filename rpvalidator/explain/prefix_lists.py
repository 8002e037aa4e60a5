"""The signed prefix lists that name an AS or a prefix. They are shown apart from the payloads."""

from collections.abc import Iterator
from dataclasses import replace

from rpvalidator.explain.claims import Scope
from rpvalidator.explain.explainer import Explainer
from rpvalidator.explain.explanation import ExplainedObject, Explanation
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance
from rpvalidator.store.result.prefix_lists import prefix_list_ids

MOST_SEARCHED = 10_000  # no index leads from an AS or a prefix to a list, so each list is read


def with_prefix_lists(explainer: Explainer, answer: Explanation, most: int | None) -> Explanation:
    file_ids = prefix_list_ids(explainer.published, MOST_SEARCHED + 1)
    if len(file_ids) > MOST_SEARCHED:
        note = f"There are over {MOST_SEARCHED:,} signed prefix lists, so they were not searched."
        return replace(answer, summary=f"{answer.summary} {note}")
    found = sorted(_in_scope(explainer, file_ids)) if file_ids else []
    if not found:
        return answer
    shown = tuple(_explain(explainer, each) for _, each in found[:most])
    note = f"It is named in {counted(len(found), 'signed prefix list')}, which routers do not get."
    omitted = answer.omitted + len(found) - len(shown)
    return replace(answer, summary=f"{answer.summary} {note}", prefix_lists=shown, omitted=omitted)


def _in_scope(explainer: Explainer, file_ids: list[int]) -> Iterator[tuple[str, int]]:
    """The URI and the id of each file."""
    scope, may_be_in_scope = explainer.scope, explainer.scope.prefilter()
    for file_id in file_ids:
        file = provenance.stored_file(explainer.published, file_id)
        if file and may_be_in_scope(file.content):
            listed = lenient.prefix_list_in(file.content)
            if listed and (listed.asn in scope.asns or _names(scope, listed.prefixes)):
                yield file.uri, file_id


def _names(scope: Scope, prefixes: tuple[Prefix, ...]) -> bool:
    """Section 4 of the draft: a listed prefix does not stand for its more specifics."""
    return any(
        asked.covers(listed) if scope.more_specifics else asked == listed
        for asked in scope.prefixes
        for listed in prefixes
    )


def _explain(explainer: Explainer, file_id: int) -> ExplainedObject:
    file = provenance.stored_file(explainer.published, file_id)
    assert file
    return explainer.of_file(explainer.index.path_to(file), ())
