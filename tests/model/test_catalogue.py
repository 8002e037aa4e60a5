from importlib import import_module

from rpvalidator.model.rules import TOLERABLE, Rule
from tests.support.catalogue import PROVOKED
from tests.support.outside import ROOT


def test_every_code_has_a_one_defect_test():
    for path in (ROOT / "tests").rglob("test_*.py"):
        if "tests.support.catalogue" in path.read_text():
            import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    assert {rule.code for rule in Rule} ^ PROVOKED == set()


def test_nothing_that_security_rests_on_is_tolerable():
    assert not [code for code in TOLERABLE if code.startswith(("path.", "resources.", "roa."))]
    assert "cms.signature" not in TOLERABLE


def test_each_letter_has_a_code():
    assert {rule.letter for rule in Rule} == {None, *"ABCDEFG"}
