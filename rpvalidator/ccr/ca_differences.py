"""The CAs whose manifests differ between our result and another validator's CCR.

A CA is known by its key here, since a CCR does not say which path reached it.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from rpvalidator.ccr import cache_state, writer
from rpvalidator.ccr.reader import Ccr
from rpvalidator.ccr.writer import ManifestInstance
from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.result_index import cached_method, grouped
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published

ONLY_OURS, ONLY_THEIRS = "only-ours", "only-theirs"

UNEXPLAINED = "unexplained: "

_MOST_ISSUERS = 100


class Cause(NamedTuple):
    text: str
    uri: str | None = None
    code: str | None = None  # of our finding
    follows: bytes = b""  # the key of the CA whose manifest differs, if that is the cause

    @property
    def is_unexplained(self) -> bool:
        return self.text.startswith(UNEXPLAINED)

    def at(self, uri: str | None) -> "Cause":
        """The place of a finding comes first."""
        return self._replace(uri=self.uri or uri)

    def with_finding(self, finding: PublishedFinding | None) -> "Cause":
        if finding is None:
            return self
        text = f"{self.text}; our finding: {finding.message}"
        return self._replace(text=text, uri=finding.uri, code=finding.code)


class CaDifference(NamedTuple):
    change: str  # only-ours, only-theirs, newer-ours, newer-theirs or different
    kind: str  # manifest, trust_anchor, or ca for a certificate
    key_id: bytes
    ta: str
    uri: str | None
    cause: Cause


class CaComparison:
    def __init__(self, published: Published, theirs: Ccr) -> None:
        self.published, self.ccr, self.explainer = published, theirs, Explainer(published)
        self.index = self.explainer.index
        self.our_manifests = cache_state.manifests_by_point(published)
        self.their_hashes = {each.sha256 for each in theirs.manifests}
        self._points_of = dict(
            grouped((each.key_id, each) for each in provenance.points(published))
        )
        ours = cache_state.united_manifests(self.our_manifests.values())
        self._ours = dict(grouped((each.aki, each) for each in ours))
        self._theirs = dict(grouped((each.aki, each) for each in theirs.manifests))
        self._their_issuer = {
            key: each.aki for each in theirs.manifests for key in each.subordinates
        }
        self._their_anchors = set(theirs.trust_anchors)
        keys = self._ours.keys() | self._theirs.keys() if writer.MANIFESTS in theirs.hashes else ()
        self.manifests = {key: found for key in keys if (found := self._compare(key))}

    def trust_anchors(self) -> Iterator[CaDifference]:
        if writer.TRUST_ANCHORS not in self.ccr.hashes:
            return
        ours = set(cache_state.trust_anchors(self.published))
        for key in sorted(ours ^ self._their_anchors):
            point, is_ours = self.point_with_key(key), key in ours
            cause = Cause(f"only {'we' if is_ours else 'they'} use this trust anchor")
            ta, location = (point.ta, point.name) if point else ("", None)
            change = ONLY_OURS if is_ours else ONLY_THEIRS
            yield CaDifference(change, "trust_anchor", key, ta, location, cause)

    def certificates(self) -> Iterator[CaDifference]:
        """The CAs that only one side accepts, although both use the same manifest of the issuer."""
        for issuer in sorted(self._ours.keys() & self._theirs.keys() - self.manifests.keys()):
            ours, theirs = (
                {key for each in side[issuer] for key in each.subordinates}
                for side in (self._ours, self._theirs)
            )
            point = self._points_of[issuer][0]
            for key in sorted(ours ^ theirs):
                yield self._of_certificate(key, point, is_ours=key in ours)

    def why_one_side_accepts(
        self, issuer: PublishedPoint, file_id: int, finding: PublishedFinding | None, is_ours: bool
    ) -> Cause:
        """Of a file on a manifest that both use. Only the time or resources can explain that."""
        validity = self._validity(file_id)
        then, now = self.ccr.produced_at in validity, self.published.now in validity
        above = self._issuer_difference(issuer)
        if above and finding and finding.code == Rule.RESOURCES_OVERCLAIM.code:
            return above.cause.with_finding(finding)
        if then != now and now == is_ours:
            text = f"it was {'current' if then else 'not current'} when their CCR was made"
        else:
            who = "we" if is_ours else "they"
            text = f"{UNEXPLAINED}both use the same manifest, but only {who} accept this"
            if above:
                text += " (the issuer's manifest differs, so the CA's resources may differ)"
        return Cause(text).with_finding(finding)

    @cached_method
    def _validity(self, file_id: int) -> range:
        """The instants at which the file's own certificate is current."""
        file = provenance.stored_file(self.published, file_id)
        own = lenient.certificate_in(file.content) if file else None
        return range(own.not_before or 0, (own.not_after or 0) + 1) if own else range(0)

    def finding(self, point: PublishedPoint, file: StoredFile) -> PublishedFinding | None:
        found = self.index.findings_about(point, file.name)
        return next((f for f in found if f.uri == file.uri and f.severity != "notice"), None)

    def point_with_key(self, key: bytes) -> PublishedPoint | None:
        return next(iter(self._points_of.get(key, ())), None)

    def certified_under(self, key: bytes) -> list[PublishedPoint]:
        """Our points with this key, or else those of the nearest CA above it in their tree."""
        return self._points_of.get(self.their_lineage(key)[-1], [])

    def their_lineage(self, key: bytes) -> list[bytes]:
        """From this key up to the first that we have certified, or to the top of their tree."""
        lineage = [key]
        while key not in self._points_of and key in self._their_issuer:
            if len(lineage) > _MOST_ISSUERS:  # a file may even have a loop
                break
            lineage.append(key := self._their_issuer[key])
        return lineage

    def _compare(self, key: bytes) -> CaDifference | None:
        held = self._ours.get(key, []), self._theirs.get(key, [])
        if {each.sha256 for each in held[0]} == {each.sha256 for each in held[1]}:
            return None
        ours, theirs = (max(each, key=_recency, default=None) for each in held)
        if ours and theirs:
            change, cause = self._of_two(ours, theirs)
        elif ours:
            change, cause = ONLY_OURS, self._why_only_ours(key)
        else:
            change, cause = ONLY_THEIRS, self._why_only_theirs(key)
        location = (held[0] or held[1])[0].locations[0]
        ta = next((point.ta for point in self.certified_under(key)), "")
        cause = cause.at(location)._replace(follows=key)
        return CaDifference(change, "manifest", key, ta, location, cause)

    def _of_certificate(self, key: bytes, issuer: PublishedPoint, *, is_ours: bool) -> CaDifference:
        used = (
            provenance.judged_file(self.published, each.parent_id, each.name)
            for each in self._points_of.get(key, ())
            if each.parent_id and self.index.point(each.parent_id).key_id == issuer.key_id
        )
        certificates = self.index.unused_certificates[key]
        unused = (each for each in certificates if each.directory == issuer.directory)
        file = next(filter(None, chain(used, unused)), None)
        finding = None if is_ours else self._rejection(key, issuer.key_id)
        cause = self.why_one_side_accepts(issuer, file.id if file else 0, finding, is_ours)
        location, cause = (file.uri, cause.at(file.uri)) if file else (issuer.directory, cause)
        change = ONLY_OURS if is_ours else ONLY_THEIRS
        return CaDifference(change, "ca", key, issuer.ta, location, cause)

    @cached_method
    def _issuer_difference(self, point: PublishedPoint) -> CaDifference | None:
        """A differing manifest that lists the certificate from which this CA has its resources."""
        if point.parent_id is None:
            return None
        issuer = self.index.point(point.parent_id)
        if difference := self.manifests.get(issuer.key_id):
            return difference
        inherits = lenient.resources_in(self.explainer.certificate(point)).inherits
        return self._issuer_difference(issuer) if inherits else None

    def _of_two(self, ours: ManifestInstance, theirs: ManifestInstance) -> tuple[str, Cause]:
        """RFC 9981 2: numbers can be compared only while the file keeps its name."""
        lead = ours.number - theirs.number if ours.locations[0] in theirs.locations else 0
        lead = lead or ours.this_update - theirs.this_update
        both = f"ours is number {ours.number} of {format_time(ours.this_update)}, "
        both += f"and theirs is number {theirs.number} of {format_time(theirs.this_update)}"
        if lead > 0:
            return "newer-ours", Cause(f"we have a newer manifest: {both}")
        if lead < 0:
            change, text = "newer-theirs", "they have a newer manifest"
        else:
            change, text = "different", "the manifests differ, and neither is newer"
        return change, Cause(f"{text}: {both}").with_finding(self._fault(ours.aki))

    def _why_only_ours(self, key: bytes) -> Cause:
        if key in self._their_issuer or key in self._their_anchors:
            return Cause("only we use a manifest of this CA").with_finding(self._fault(key))
        point = self._points_of[key][0]
        if point.parent_id is None:
            return Cause("only we use this trust anchor")
        return Cause("only we have this CA, since they have no valid certificate for it")

    def _why_only_theirs(self, key: bytes) -> Cause:
        *unknown, top = self.their_lineage(key)
        if not unknown and top in self._points_of:
            finding = self._fault(key)
            if finding is None and self._points_of[key][0].usable:
                return Cause("our copy of this CA has expired since the run")
            return Cause("only they use a manifest of this CA").with_finding(finding)
        if top not in self._points_of:
            finding = next(iter(self.index.unusable_anchors[top]), None)
            return Cause("only they use this CA's trust anchor").with_finding(finding)
        cause = Cause("only they have this CA, since we have no valid certificate for it")
        return cause.with_finding(self._rejection(unknown[-1], top) or self._fault(top))

    def _fault(self, key: bytes) -> PublishedFinding | None:
        """What was wrong with the CA's manifest, CRL or files, or else with its repository."""
        troubles = map(self.index.trouble, self._points_of.get(key, ()))
        return next(chain.from_iterable(troubles), None)

    def _rejection(self, key: bytes, issuer: bytes) -> PublishedFinding | None:
        """Why we rejected this issuer's certificate for the key."""
        found = (
            self.finding(point, file)
            for file in self.index.unused_certificates[key]
            for point in self._points_of[issuer]
        )
        return next(filter(None, found), None)


def _recency(manifest: ManifestInstance) -> tuple[int, int]:
    return manifest.this_update, manifest.number
