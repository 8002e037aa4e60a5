"""`--since`, `--asn` and `--prefix` on `diff` and `warnings`, and questions about a host."""

import pytest

from rpvalidator.lab.repository import Repository
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.times import HOUR


@pytest.fixture
def three_runs(lab):
    """The runs were five hours ago, three hours ago and now."""
    lab.begin_ago(5 * HOUR)
    lab.repositories.append(Repository("rsync://rpki.two.example/repo/", None))
    one, two = lab.ca("one", "10.0.0.0/8"), lab.ca("two", repository=lab.repositories[-1])
    first = one.roa(1, "10.1.0.0/16")
    one.roa(4, "10.4.0.0/16")
    lab.validate()
    lab.wait(2 * HOUR)
    one.revoke(first)
    two.roa(2, "11.0.0.0/8")
    lab.validate()
    lab.wait(3 * HOUR)
    one.roa(3, "10.3.0.0/16")
    publish_with_warning(two, "D")
    lab.validate()


@pytest.mark.usefixtures("three_runs")
def test_diff(cli):
    def asns(line):
        return [each["asn"] for each in cli("diff", *line.split(), "--format", "json").json]

    assert asns("--since 1h") == [3]
    assert asns("--since 4h") == asns("--since 9d") == [1, 3, 2]
    assert "does not reach so far back" in cli("diff", "--since", "9d").err
    assert asns("--since 4h --asn 1 --asn 2") == [1, 2]
    assert asns("1 3 --prefix 10.0.0.0/8") == [1, 3]
    assert asns("1 3 --prefix 11.1.1.0/24") == [2]
    assert asns("1 3 --prefix 10.0.0.0/8 --asn 3") == [3]
    assert cli("diff", "--since", "1h", "--held").code == 2


@pytest.mark.usefixtures("three_runs")
def test_warnings(cli):
    def letters(line):
        return [each["letter"] for each in cli("warnings", *line.split(), "--format", "json").json]

    assert letters("--since 4h") == [None, "D"]
    assert letters("--since 1h") == letters("--prefix 11.0.0.0/24") == ["D"]
    assert letters("--asn 1") == [None, "D"]  # the CA in trouble inherits every resource
    assert letters("--asn 1 --prefix 11.0.0.0/8") == ["D"]


@pytest.mark.usefixtures("three_runs")
def test_explaining_a_host(cli):
    answer = cli("explain", "RPKI.two.example", "--format", "json").json
    assert [each["letter"] for each in answer["findings"]] == ["D"]
    assert answer["summary"].startswith("rpki.two.example has 1 finding. rsync://")
    assert "did you mean 'rpki.two.example'" in cli("explain", "rpki.tow.example").err


@pytest.mark.usefixtures("three_runs")
def test_a_letter_cites_the_policy_that_was_applied(lab, cli):
    def letter(style):
        return " ".join(
            cli("report", "--repository", "rpki.two.example", "--format", style).out.split()
        )

    assert "warning D: manifest.missing-files (RFC 9286 6.4 and 6.6;" in letter("text")
    assert "RFC 9286 6.4" in letter("html")
    lab.sync("warn")
    assert "RFC 9286" not in letter("text")
