"""A whole key roll from a plan (RFC 9691 6), and the manual's recipe for one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from rpvalidator.lab.authority import trust_anchor
from rpvalidator.model.errors import InputError
from rpvalidator.model.times import DAY
from tests.support.lab import EVERYTHING
from tests.support.manual import blocks
from tests.support.outside import program
from tests.support.peer import run_rpki_client
from tests.support.plans import ANCHOR, ISP, Planned, roa

OWN = roa(64513, "10.2.0.0/16") + '[[ca.router]]\nname = "edge"\nasns = 64513\n'
BELOW = ISP + roa(64512)


def test_a_whole_roll_loses_nothing(planned):
    tal = planned.root / "local.tal"

    def codes_after(days, *plan):
        planned.clock += days * DAY
        planned.build(*plan)
        if not tal.exists():
            tal.write_text((planned.out / "local.tal").read_text())
        seen = planned.sync(tals=(tal,), switch_keys=True)
        assert (seen.asns, len(seen.keys), seen.summary.run.vrps_lost) == ({64512, 64513}, 1, 0)
        return seen.codes

    assert codes_after(0, ANCHOR, "[ca.tak]", OWN, BELOW) == set()
    announced = ANCHOR, '[ca.tak]\nsuccessor = "next"', OWN, BELOW
    assert codes_after(1, *announced) == codes_after(29) == {"ta.successor-seen"}
    assert codes_after(2) == {"ta.key-switched"}
    renamed = (each.replace('"local"', '"next"') for each in (ANCHOR, "[ca.tak]", OWN, BELOW))
    assert codes_after(1, *renamed) == {"ta.key-switched"}
    assert not any(name.startswith("local") for name in planned.files())
    tal.write_text((planned.out / "next.tal").read_text())
    assert codes_after(1) == set()


@pytest.mark.parametrize(
    ("plan", "complaint"),
    [
        ((ANCHOR, ISP, "[ca.tak]"), "only a trust anchor"),
        ((ANCHOR, '[ca.tak]\nsuccessor = "ISP"', ISP), "another CA has this name"),
        ((ANCHOR, "[[ca.tak]]", "[[ca.tak]]"), "keep one"),
        ((ANCHOR, '[ca.tak]\ncomments = "a\\nb"'), "not one line"),
    ],
)
def test_a_wrong_plan_is_refused(tmp_path, plan, complaint):
    with pytest.raises(InputError, match=complaint):
        Planned(tmp_path).build(*plan)


def test_rpki_client_accepts_the_taks_and_we_verify_them_over_rsync(lab, daemon):
    new = trust_anchor("next", lab.practice, lab.new_repository("other"), *EVERYTHING)
    lab.anchors.append(new)
    new.tak(predecessor=lab.anchor.ta_key())
    lab.anchor.tak(successor=new.ta_key(comments=["The next key"]))
    assert lab.validate().codes == {"ta.successor-seen"}
    (lab.tals / "next.tal").write_text(new.tal())
    assert run_rpki_client(lab.tals)["metadata"]["taks"] == 2


def steps_in_the_manual():
    return blocks("docs/lab.md", "sh", "Rehearse a key roll")


def follow(directory, *steps):
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", "".join(steps)],
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        cwd=directory,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_recipe_in_the_manual(tmp_path):
    announce, replace_tal, retire, _ = steps_in_the_manual()
    done = follow(tmp_path, announce, replace_tal, retire)
    assert "the acceptance timer ends at" in done.stdout
    assert done.stderr.count("Published 1 VRP, 0 router keys, 0 ASPAs") == 2
    assert "0 errors, 0 warnings, 0 notices" in done.stderr.splitlines()[-1]


def test_the_manuals_recipe_for_switching_keys(tmp_path):
    program("faketime")
    announce, *_, switch = steps_in_the_manual()
    assert "has used" not in follow(tmp_path, announce).stdout
    done = follow(tmp_path, switch)
    assert re.search(r"Key roll .* local has used \S+ since", done.stdout)
    assert "Published 1 VRP" in done.stderr
