import shutil

import numpy as np
import pandas as pd
import pytest

import screening
from screening.models.file import shipped_model


@pytest.fixture
def rings(tmp_path):
    """Ann has an event in every third minute, with labels. Bob has the same dips and none."""
    time_s = np.arange(3600)
    spo2 = np.interp(time_s % 180, [40, 65, 80], [96, 90, 96]).round()
    spo2[3000:] = np.nan
    for person in ("ann", "bob"):
        (night := tmp_path / person / "monday").mkdir(parents=True)
        pd.DataFrame({"time_s": time_s, "spo2": spo2}).to_csv(night / "ring.csv", index=False)
    events = pd.DataFrame({"onset_s": time_s[20::180], "duration_s": 25})
    events.to_csv(tmp_path / "ann/monday/events.csv", index=False)
    return tmp_path


def test_many_nights_have_labels_and_never_from_spo2_itself(rings):
    with pytest.warns(UserWarning, match="bob/monday: has no events.csv"):
        table = screening.window_features(rings, sensor="spo2", labels="desaturations", jobs=1)
    ann, bob = (rows for _, rows in table.groupby("person"))
    assert list(table)[:5] == ["person", "night", "time_s", "scorable", "label"]
    assert list(ann.label[:48]) == [1, 0, 0] * 16
    assert bob.label.isna().all()
    assert list(ann.scorable[:50]) == [True] * 50
    assert not ann.scorable[50:].any()
    assert table.attrs["labels"] == {"ann/monday": "experts", "bob/monday": None}


def test_one_night_is_told_from_many_and_has_the_models_own_features(rings):
    night = rings / "ann/monday"
    (manifest := rings / "nights.csv").write_text(
        "person,file,labels\nann,ann/monday/ring.csv,ann/monday/events.csv\n"
    )
    many = screening.window_features(manifest, sensor="spo2", jobs=1)
    assert tuple(many.attrs["features"]) == shipped_model("spo2").svms["minute"].feature_names
    for files in night, night / "ring.csv", [str(night / "ring.csv")]:
        one = screening.window_features(files, sensor="spo2")
        pd.testing.assert_frame_equal(one, many.drop(columns=["person", "night", "label"]))


def test_sound_and_the_belt_are_labelled_by_the_nights_events(people, tmp_path):
    nights, how = tmp_path / "nights", {"jobs": 1, "cache": tmp_path / "cache", "warn": print}
    shutil.copytree(people / "person-01", nights / "person-01")
    events = pd.read_csv(nights / "person-01/night-01/events.csv")
    sound = screening.window_features(nights, groups=["loudness"], **how)
    assert list(sound.time_s[:3]) == [0, 2, 4]
    middles = (events.onset_s + events.duration_s / 2) // 2
    assert (sound.label[middles] == 1).all()
    assert 2 * sound.label.sum() == pytest.approx(events.duration_s.sum(), rel=0.1)
    assert "reduced_most" not in sound
    assert sound.energy.corr(sound.label) < -0.3
    apneas = screening.window_features(nights, sensor="effort", per_apnea=True, **how)
    assert list(apneas.type) == list(events.type[events.type != "hypopnea"])
    assert list(apneas.label) == list(apneas.type != "obstructive")
    minutes = screening.window_features(nights, sensor="effort", **how)
    assert len(minutes) == 40
    assert minutes.still_share.corr(minutes.label) > 0


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({}, r"has no sound.*\(spo2\)"),
        ({"sensor": "eeg"}, "not known"),
        ({"sensor": "spo2", "groups": ["mfcc"]}, "not a list of known groups"),
        ({"sensor": "spo2", "per_apnea": True}, "only for the belt"),
    ],
)
def test_what_cannot_be_given_is_refused(options, told, rings):
    with pytest.raises(screening.ScreeningError, match=told):
        screening.window_features(rings / "ann/monday", **options)
