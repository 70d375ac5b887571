import pytest

from screening.scoring.candidates import own_lag_s, pair_dips
from screening.values import Event
from tests.scoring.findings import dips_of, train

EVENT = Event(100, 20, "hypopnea")


@pytest.mark.parametrize(
    ("lag_s", "paired"), [(-12, False), (-5, True), (20, True), (45, True), (47, False)]
)
def test_a_nadir_follows_from_the_events_middle_to_45_s_after_its_end(lag_s, paired):
    assert bool(pair_dips([EVENT], dips_of([EVENT], lag_s=lag_s))) is paired


def test_one_dip_confirms_one_event_and_prefers_the_usual_lag():
    events = [Event(78, 20, "hypopnea"), EVENT]
    assert list(pair_dips(events, dips_of([EVENT]))) == [1]


def test_a_sure_event_takes_the_dip_from_a_faint_one_and_a_deep_dip_wins_over_a_ripple():
    events = [Event(85, 20, "apnea", 0.95), Event(106, 12, "hypopnea", 0.05)]
    ripple, deep = dips_of([events[0]], 2, lag_s=15) + dips_of([events[0]], 6, lag_s=35)
    assert pair_dips(events, [deep]) == {0: deep}
    assert pair_dips(events[:1], [ripple, deep]) == {0: deep}


@pytest.mark.parametrize("lag_s", [8, 22, 42])
def test_a_persons_own_lag_is_learned_from_enough_events(lag_s):
    events = train(20, every_s=70)
    dips = dips_of(events, lag_s=lag_s)
    assert own_lag_s(events, dips) == pytest.approx(lag_s, abs=1)
    assert own_lag_s(events[:5], dips) == 22


def test_a_slow_circulation_widens_the_window_but_not_without_bound():
    for lag_s, count in ((52, 20), (70, 0)):
        events = train(20, every_s=150)
        dips = dips_of(events, lag_s=lag_s)
        assert len(pair_dips(events, dips, own_lag_s(events, dips))) == count
