import numpy as np
import pandas as pd
import pytest
import soundfile

from screening.errors import ScreeningError
from screening.simulate.night import FILES, draw_clustered_events, write_night


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    return folder, write_night(folder, hours=0.4, seed=3, events_per_hour=40)


def test_apneas_are_silent_and_spo2_falls_later(night):
    folder, events = night
    sound, rate = soundfile.read(folder / "night.wav")
    power = (sound.reshape(-1, rate) ** 2).mean(axis=1)
    spo2 = pd.read_csv(folder / "spo2.csv").spo2.to_numpy().repeat(2)
    assert len(events) == 16
    assert len(power) == len(spo2) == 1440
    apneas = events[events.type != "hypopnea"]
    during = [np.median(power[a + 3 : a + d]) for a, d, _ in apneas.to_numpy()]
    assert np.median(during) < power.mean() / 10
    dip = np.mean([spo2[end : end + 40] for end in events.onset_s + events.duration_s][:-1], axis=0)
    assert 10 <= dip.argmin() <= 30
    assert dip.min() < spo2.max() - 4


def test_a_seed_gives_the_same_bytes(tmp_path):
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        write_night(tmp_path / name, hours=0.05, seed=seed)
    for name in FILES:
        a, b, c = ((tmp_path / folder / name).read_bytes() for folder in "abc")
        assert a == b != c


def test_it_does_not_overwrite_a_real_recording(tmp_path):
    (tmp_path / "night.wav").write_bytes(b"mine")
    with pytest.raises(ScreeningError, match="not from the simulator"):
        write_night(tmp_path, hours=0.05)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"mine"]


def test_durations_and_gaps_are_those_of_real_nights(data):
    rng = np.random.default_rng(0)
    drawn = [draw_clustered_events(rng, rng, 5 * 3600, 50) for _ in range(20)]
    real = [pd.read_csv(path) for path in sorted((data / "timelines").iterdir())]
    real = [night[night.type != "desaturation"] for night in real]

    def medians(nights):
        gaps = pd.concat([night.onset_s.diff().shift(-1) - night.duration_s for night in nights])
        return [*pd.concat(nights).groupby("type").duration_s.median(), gaps.median()]

    assert medians(drawn) == pytest.approx(medians(real), rel=0.2)
