"""A budget that no member can take from the others."""

import random

import pytest

from bassline.common.budget import FairBudget


def members(budget, count):
    shares = [budget.share_of(number) for number in range(count)]
    for share in shares:
        share.enter()
    return shares


def take_all(share):
    while share.try_take(1):
        pass
    return share.used


def test_a_lone_member_gets_everything_however_many_parts_it_has():
    budget = FairBudget(1000)
    [share], other = members(budget, 1), budget.share_of("other")
    budget.share_of(0).enter()
    other.enter()
    assert take_all(share) == 375
    other.leave()
    assert take_all(share) == 1000


@pytest.mark.parametrize("count", [2, 7, 200])
def test_members_that_give_nothing_back_leave_each_other_their_parts(count):
    budget = FairBudget(4000)
    shares = members(budget, count)
    random.Random(count).shuffle(shares)
    assert min(map(take_all, shares)) >= 1000 // count
    assert budget.used <= 4000


async def test_a_member_waits_only_for_itself():
    budget = FairBudget(100)
    [hung] = members(budget, 1)
    take_all(hung)
    _, late = members(budget, 2)
    assert late.try_take(30)
    assert not late.try_take(1)
    granted = late.queue_for(1)
    late.give(30)
    assert granted.done()
