import pytest

from rpvalidator.model.resources import Prefix
from rpvalidator.monitoring.watch.route_lists import read_watch_files
from tests.support.routers import mrt_table

OWN, LEARNT = "10.1.0.0/16", "10.2.0.0/16"
SHOWN = (
    f"*> {LEARNT}      192.0.2.1                0             0 5 1 i\n"
    f"*> {OWN}      0.0.0.0                          32768 i\n"
)


@pytest.mark.parametrize("place", ["line 2", "route 2"])
def test_the_advice_for_a_routers_own_route_gives_a_list_to_watch(lab, cli, tmp_path, place):
    lab.validate()
    table, watched = tmp_path / "table", tmp_path / "watched.csv"
    dump = b"".join(mrt_table((LEARNT, 5, [5, 1]), (OWN, 5, [])))
    table.write_bytes(SHOWN.encode() if place == "line 2" else dump)
    _, (finding,) = read_watch_files([table])
    assert f"table: {place}: {OWN} is the router's own" in finding.reason.message

    _, *advised = finding.reason.message.split("`")[1].split()
    output = cli(*({"FILE": table, "N": 7}.get(word, word) for word in advised))
    assert output.code == 0
    watched.write_text(output.out)
    assert read_watch_files([watched]) == ([(Prefix.parse(OWN), 7), (Prefix.parse(LEARNT), 1)], [])
