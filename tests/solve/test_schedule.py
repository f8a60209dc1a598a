"""The order of the kinds of start."""

from jaxres._solve.schedule import Situation, StartKind, kinds_of_start, size_of_start

PLAIN, IN_PHASE, UNFORCED, RANDOM, SHIFTED = StartKind
AT_FIRST = Situation(guessed=False, many_cycles=False, solved=False, crowded=False)


def preferred(**changes):
    return [kinds_of_start(number, AT_FIRST._replace(**changes))[0] for number in range(7)]


def test_until_there_is_an_answer_there_is_none_to_shift():
    assert preferred() == [PLAIN, UNFORCED, IN_PHASE, RANDOM, UNFORCED, RANDOM, RANDOM]


def test_after_an_answer_three_kinds_take_turns():
    assert preferred(solved=True) == [PLAIN, UNFORCED, RANDOM, SHIFTED, UNFORCED, RANDOM, SHIFTED]


def test_crowded_minima_get_twice_the_shifts():
    assert preferred(solved=True, crowded=True) == [PLAIN, SHIFTED, RANDOM, SHIFTED, SHIFTED, RANDOM, SHIFTED]


def test_many_cycles_begin_in_phase():
    assert preferred(many_cycles=True)[:3] == [IN_PHASE, UNFORCED, RANDOM]


def test_a_guess_is_never_set_aside():
    assert preferred(guessed=True, many_cycles=True) == [PLAIN] + 6 * [RANDOM]


def test_a_kind_that_a_problem_may_lack_has_a_substitute():
    assert kinds_of_start(0, AT_FIRST._replace(many_cycles=True)) == [IN_PHASE, PLAIN]
    assert kinds_of_start(1, AT_FIRST) == [UNFORCED, RANDOM]
    assert kinds_of_start(2, AT_FIRST) == [IN_PHASE, RANDOM]


def test_each_kind_meets_each_size():
    situation = AT_FIRST._replace(solved=True)
    assert len({(kinds_of_start(number, situation)[0], size_of_start(number)) for number in range(1, 13)}) == 12
