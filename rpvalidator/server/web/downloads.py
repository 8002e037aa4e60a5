"""Each export format at the path of its name. All clients of a whole export share one file."""

import asyncio
from dataclasses import replace

from starlette.requests import Request
from starlette.responses import Response

from rpvalidator.export.formats import (
    export_to_stream,
    head_of,
    holds_only_payloads,
    media_type,
    next_expiry,
)
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import MINUTE
from rpvalidator.server.web.file_answers import Body, FileAnswer, UnsharedAnswers
from rpvalidator.server.web.parameters import Parameters
from rpvalidator.server.web.state import State
from rpvalidator.server.web.threads import Threads
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.runs import Run

_MOST_LAG = 3 * MINUTE  # how far a download's `buildtime` may be behind the last renewal
_SELECTORS = ("select-asn", "select-prefix", "include")


class _ExportBody(Body):
    """A whole export without its head."""

    def __init__(self, published: Published, name: str) -> None:
        self.revision, self._name = published.run.revision, name
        self._identity = self._identify(published)
        self._since, self._until = published.now, next_expiry(published, name)
        head = head_of(name, published.run)
        super().__init__(lambda file: export_to_stream(published, name, file), len(head))

    def has_the_payloads_of(self, published: Published) -> bool:
        """If the clock has gone back, payloads that had expired may be valid again."""
        is_same_run = self._identity == self._identify(published)
        return is_same_run and self._since <= published.now <= self._until

    def _identify(self, published: Published) -> tuple[int, ...]:
        """A CCR also lists manifests, which a renewal of the run may have replaced."""
        run = published.run
        revision = run.revision if self._name == "ccr" else 0
        return published.database, run.id, run.published_at, revision


class _Export(FileAnswer):
    """StayRTR drops everything a day after the `buildtime` that it last downloaded, and downloads
    only under a new ETag. So a renewal gives a new head and ETag, though the body may stay."""

    def __init__(self, body: _ExportBody, name: str, run: Run) -> None:
        super().__init__(body, head_of(name, run))
        self.body, self.run = body, run

    def is_recent(self, published: Published) -> bool:
        age = published.now - self.run.validated_at
        return 0 <= age <= _MOST_LAG and not published.run.fixed_time


class Download:
    def __init__(
        self, state: State, threads: Threads, name: str, unshared: UnsharedAnswers
    ) -> None:
        self._state, self._threads, self._name, self._unshared = state, threads, name, unshared
        self._export: _Export | None = None
        self._lock = asyncio.Lock()

    async def respond(self, request: Request) -> Response:
        selection, media = _selection(request), media_type(self._name)
        if not selection.is_everything or self._name == "openmetrics":  # it has the result's age
            return self._unshared.response(request, media, lambda: self._selected(selection))
        async with self._lock:
            export = await self._threads.run(self._current)
        return await export.response(request, media, self._threads)

    def _selected(self, selection: Selection) -> FileAnswer:
        with self._state.result() as published:
            selected = replace(published, selection=selection)
            return FileAnswer(Body(lambda file: export_to_stream(selected, self._name, file)))

    def _current(self) -> _Export:
        with self._state.result() as published:
            export, run = self._export, published.whole().run
            body = export.body if export and export.body.has_the_payloads_of(published) else None
            if export and body and (export.run == run or export.is_recent(published)):
                return export
            if body is None or body.revision != run.revision or not holds_only_payloads(self._name):
                body = _ExportBody(published, self._name)
            self._export = _Export(body, self._name, run)
            return self._export


def _selection(request: Request) -> Selection:
    given = Parameters(request, repeatable=_SELECTORS)
    return Selection(
        given.each("select-asn", parse_asn),
        given.each("select-prefix", Prefix.parse),
        any(given.each("include", _is_more_specifics)),
    )


def _is_more_specifics(text: str) -> bool:
    if set(text.split(",")) != {"more-specifics"}:
        raise InputError(f"{text!r} is unknown; only more-specifics can be included")
    return True
