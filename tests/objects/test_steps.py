"""Objects that take their steps together get the verdicts that they would get alone."""

import inspect

import pytest

from rpvalidator.objects.steps import finish, next_step, together


async def work(name, steps, taken):
    for step in range(steps):
        taken.append(f"{name}{step}")
        await next_step()
    return name


def test_every_work_takes_a_step_before_any_takes_the_next():
    taken = []
    inner = together([work("b", 1, taken), work("c", 2, taken)])
    assert finish(together([work("a", 3, taken), inner])) == ["a", ["b", "c"]]
    assert taken == ["a0", "b0", "c0", "a1", "c1", "a2"]


def test_an_error_closes_the_other_works():
    async def fail():
        raise MemoryError

    begun, waiting = work("a", 2, []), work("b", 2, [])
    with pytest.raises(MemoryError):
        finish(together([begun, fail(), waiting]))
    assert {inspect.getcoroutinestate(each) for each in (begun, waiting)} == {inspect.CORO_CLOSED}


def test_a_forgery_among_many_objects_is_the_only_one_rejected(lab):
    stranger = lab.practice.new_key()
    cas = [lab.ca(name) for name in "abc"]
    for asn in range(1, 211):
        forge = (lambda draft: setattr(draft, "signer", stranger)) if asn % 50 == 0 else None
        cas[asn % 3].roa(asn, "10.0.0.0/8", defect=forge)
    seen = lab.validate()
    assert seen.asns == set(range(1, 211)) - {50, 100, 150, 200}
    assert seen.codes == {"cms.signature"}
