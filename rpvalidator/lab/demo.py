"""The small RPKI that `rpvalidator demo` issues, and then breaks."""

from pathlib import Path

from rpvalidator.lab.authority import Authority, Practice, trust_anchor
from rpvalidator.lab.repository import Repository
from rpvalidator.lab.warnings import LETTERS, publish_with_warning
from rpvalidator.model.times import DAY, HOUR

_FIRST_ASN = 64496


class Demo:
    """A trust anchor, a valid ISP, and one more CA for each warning."""

    def __init__(self, served: Path, url: str, now: int) -> None:
        self._served = served
        self._practice = Practice(now - 2 * HOUR, manifest_life=30 * DAY)
        self._repository = Repository("rsync://rpki.demo.invalid/repository/", url)
        resources = "10.0.0.0/8", "192.0.2.0/24", "2001:db8::/32", "AS64496-AS64511"
        self._anchor = trust_anchor("demo", self._practice, self._repository, *resources)
        self.tal = self._anchor.tal(url + "demo.cer")

        isp = self._anchor.ca("isp", "192.0.2.0/24", "2001:db8::/32", "AS64496")
        isp.roa(64496, "192.0.2.0/24", "2001:db8::/32-48")
        isp.router(64496)
        isp.aspa(64496, 64510, 64511)
        self._holders = {letter: self._holder(letter) for letter in LETTERS if letter != "B"}
        self._anchor.publish_changes()
        self._repository.write_rrdp(served)
        (served / "demo.cer").write_bytes(self._repository.files[self._anchor.certificate_uri])

    def break_every_way(self) -> None:
        self._practice.now += HOUR
        self._holders["B"] = self._holder("B")
        self._anchor.publish()
        for letter, holder in self._holders.items():
            publish_with_warning(holder, letter)
        self._repository.write_rrdp(self._served)

    def _holder(self, letter: str) -> Authority:
        number = list(LETTERS).index(letter) + 1
        holder = self._anchor.ca(holder_name(letter), f"10.{number}.0.0/16")
        holder.roa(_FIRST_ASN + number, f"10.{number}.0.0/16")
        return holder


def holder_name(letter: str) -> str:
    return f"holder-{letter.lower()}"
