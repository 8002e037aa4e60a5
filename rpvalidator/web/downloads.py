"""Each export format at the path of its name. All clients of a whole export share one file."""

import asyncio
import json
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import IO

from anyio import CapacityLimiter, to_thread
from starlette.requests import Request
from starlette.responses import Response

from rpvalidator.export.formats import export_to_stream, media_type, next_expiry
from rpvalidator.export.routinator import generated
from rpvalidator.export.slurm import unpadded_base64
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import MINUTE, parse_time
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.result.stating_objects import StatingObjects
from rpvalidator.store.runs import Run
from rpvalidator.web.file_answers import FileAnswer, UnsharedAnswers, write_json
from rpvalidator.web.parameters import Parameters
from rpvalidator.web.running_server import RunningServer

_MOST_LAG = 3 * MINUTE  # how far a download's `buildtime` may be behind the last renewal
_SELECTORS = ("select-asn", "select-prefix", "include")


@dataclass(slots=True)
class _Edition:
    """A stretch of time in which a format's payloads stay the same."""

    identity: tuple[int, ...]
    run: Run
    period: range  # if the clock goes back, payloads that had expired may be valid again
    modified: int
    whole: FileAnswer | None = None

    def is_current(self, published: Published) -> bool:
        """StayRTR drops everything a day after the `buildtime` that it last downloaded, and
        downloads only under a new ETag. So a renewal soon ends the edition too."""
        age = published.now - self.run.validated_at
        is_recent = 0 <= age <= _MOST_LAG and not published.run.fixed_time
        return published.now in self.period and (self.run == published.run or is_recent)


class Download:
    def __init__(
        self,
        state: RunningServer,
        threads: CapacityLimiter,
        name: str,
        unshared: UnsharedAnswers,
        write: Callable[[Published, IO[bytes]], None] | None = None,
    ) -> None:
        """`write` gives the payloads of the format `name` another shape."""
        self._state, self._threads, self._name, self._unshared = state, threads, name, unshared
        self._write = write or (lambda published, file: export_to_stream(published, name, file))
        self._edition: _Edition | None = None
        self._edition_lock, self._writing = threading.Lock(), asyncio.Lock()

    async def respond(self, request: Request) -> Response:
        given = Parameters(request, "at", repeatable=_SELECTORS)
        selection = Selection(
            given.each("select-asn", parse_asn),
            given.each("select-prefix", Prefix.parse),
            any(given.each("include", _is_more_specifics)),
        )
        at = given.get("at", parse_time)
        # `openmetrics` has the result's age, so no two clients get the same.
        if at is not None or not selection.is_everything or self._name == "openmetrics":
            answer = await self._unshared.make(partial(self._selected, selection, at))
        else:
            async with self._writing:
                answer = await to_thread.run_sync(self._whole, limiter=self._threads)
        return answer.response(request, media_type(self._name))

    def _selected(self, selection: Selection, at: int | None) -> FileAnswer:
        with self._state.result() as published:
            is_dated = at is None and not selection.is_everything
            modified = self._edition_of(published).modified if is_dated else None
            selected = replace(as_of(published, at), selection=selection)
            return FileAnswer(partial(self._write, selected), modified)

    def _whole(self) -> FileAnswer:
        with self._state.result() as published:
            edition = self._edition_of(published)
            if edition.whole is None:
                edition.whole = FileAnswer(partial(self._write, published), edition.modified)
            return edition.whole

    def _edition_of(self, published: Published) -> _Edition:
        run = published.whole().run
        # A CCR also lists manifests, which a renewal of the run may have replaced.
        revision = run.revision if self._name == "ccr" else 0
        identity = published.database, run.id, run.published_at, revision
        with self._edition_lock:
            last = self._edition
            if last and last.identity == identity and last.is_current(published):
                return last
            period = range(published.now, next_expiry(published, self._name) + 1)
            # Two editions never share a date, or `If-Modified-Since` would hide the second.
            modified = max(int(time.time()), last.modified + 1 if last else 0)
            self._edition = _Edition(identity, run, period, modified)
            return self._edition


def _is_more_specifics(text: str) -> bool:
    if set(text.split(",")) != {"more-specifics"}:
        raise InputError(f"{text!r} is unknown; only more-specifics can be included")
    return True


def write_origins(published: Published, file: IO[bytes]) -> None:
    """`/api/v1/origins/` is Routinator's `json` format. Our own `json` is rpki-client's."""
    if published.is_past:
        raise InputError("the history does not keep the trust anchors of ASPAs; use /json")
    quoted = cache(lambda ta: json.dumps("N/A" if ta == ASSERTED_BY else ta))
    roas = (
        f'{{"asn": "AS{asn}", "prefix": "{prefix}", "maxLength": {most}, "ta": {quoted(ta)}}}'
        for asn, prefix, most, ta, _ in served_payloads.vrp_fields(published)
    )
    keys = (
        f'{{"asn": "AS{key.asn}", "SKI": "{key.ski.hex().upper()}", '
        f'"routerPublicKey": "{unpadded_base64(key.public_key)}", "ta": {quoted(key.ta)}}}'
        for key in served_payloads.router_keys(published)
    )
    aspas = (
        f'{{"customer": "AS{customer}", "providers": {json.dumps([f"AS{n}" for n in providers])}, '
        f'"ta": {quoted(stated.sources[0].ta if stated.sources else ASSERTED_BY)}}}'
        for (customer, providers), stated in StatingObjects(published).aspas()
    )
    lists = {"roas": roas, "routerKeys": keys, "aspas": aspas}
    write_json({"metadata": generated(published.run)}, lists, file)
