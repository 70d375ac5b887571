import tracemalloc
from datetime import datetime, time

import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.edf.reader import is_edf, read_edf
from screening.values import Span

FULL = (-32768, 32767)


def channel(label, rows, digital=FULL, unit="", transducer=""):
    """One row a record; physical values equal digital ones."""
    return label, transducer, unit, *digital, *digital, "", np.asarray(rows, "<i2"), ""


def annotations(*records):
    rows = [np.frombuffer(record.ljust(60, b"\0"), "<i2") for record in records]
    return channel("EDF Annotations", rows)


def edf_bytes(channels, record_s=1, count=None, kind="", start="04.03.2523.30.00"):
    """Written from the standard, field by field, so that any of them can be wrong."""

    def field(value, width):
        value = value.shape[1] if isinstance(value, np.ndarray) else value
        return (value if isinstance(value, bytes) else str(value).encode()).ljust(width)[:width]

    data = np.hstack([one[8] for one in channels])
    count, size = len(data) if count is None else count, 256 * (len(channels) + 1)
    fields = [0, "X", "X", start, size, kind, count, record_s, len(channels)]
    head = list(map(field, fields, [8, 80, 80, 16, 8, 44, 8, 8, 4]))
    for i, width in enumerate([16, 80, 8, 8, 8, 8, 8, 80, 8, 32]):
        head += [field(one[i], width) for one in channels]
    return b"".join(head) + data.tobytes()


@pytest.fixture
def read(tmp_path):
    def read(content, channels=None):
        (tmp_path / "a.edf").write_bytes(content)
        return read_edf(tmp_path / "a.edf", channels)

    return read


SPO2 = channel("SpO2", [[95, 94], [93, 92], [91, 90]])


@given(
    values=st.lists(st.floats(-50, 50), min_size=4, max_size=4),
    record_s=st.sampled_from([0.25, 1, 30]),
    bdf=st.booleans(),
)
def test_what_edfio_writes_is_read_back(tmp_path_factory, values, record_s, bdf):
    path = tmp_path_factory.getbasetemp() / "round.edf"
    kind, signal = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    kind(
        [signal(np.array(values), 2 / record_s, label="Thorax", physical_range=(-50, 50))],
        recording=edfio.Recording(startdate=datetime(2025, 3, 4).date()),
        starttime=time(23, 30, 0, 500_000),
        data_record_duration=record_s,
        annotations=[edfio.EdfAnnotation(0.125, 12, "Apnée 無呼吸")],
    ).write(path)
    file = read_edf(path)
    assert is_edf(path.read_bytes())
    assert file.signals["chest"].values == pytest.approx(values, abs=1e-5 if bdf else 1e-3)
    assert file.signals["chest"].rate_hz == 2 / record_s
    assert file.starts == (datetime(2025, 3, 4, 23, 30, 0, 500_000),)
    assert file.annotations == (Span(0.125, 12.125, "Apnée 無呼吸"),)


@pytest.mark.parametrize("digital", [FULL, (0, 255)])
def test_spo2_of_90_is_not_under_90(tmp_path, digital):
    values = np.arange(80.0, 100)
    signal = edfio.EdfSignal(
        values, 1, label="SpO2", physical_range=(0, 100), digital_range=digital
    )
    edfio.Edf([signal]).write(tmp_path / "a.edf")
    file = read_edf(tmp_path / "a.edf")
    assert file.signals["spo2"].values.tolist() == values.tolist()
    assert file.starts == ()


def test_discontinuous_records_keep_their_gaps(read):
    stamps = annotations(b"+0\x14\x14", b"+1\x14\x14", b"+4\x14\x14\0+4.5\x14Lights\x14")
    mic = channel("Mic", np.repeat([[8192], [16384], [-16384]], 4000, axis=1))
    file = read(edf_bytes([SPO2, mic, stamps], kind="EDF+D"))
    np.testing.assert_equal(file.signals["spo2"].values, [95, 94, 93, 92, *[np.nan] * 4, 91, 90])
    assert [(part.start_s, part.end_s) for part in file.sound] == [(0, 2), (4, 5)]
    assert set(np.concatenate(list(file.sound[1].source.blocks()))) == {-0.5}
    assert file.annotations == (Span(4.5, 4.5, "Lights"),)


@pytest.mark.parametrize(("count", "warned"), [(-1, False), (2, True), (99_999_999, True)])
def test_the_size_decides_the_number_of_records(read, count, warned):
    file = read(edf_bytes([SPO2], count=count) + b"\1")
    assert file.signals["spo2"].values.tolist() == [95, 94, 93, 92, 91, 90]
    assert bool(file.notes.warnings) == warned


def test_unused_channel_is_passed_over(read):
    content = edf_bytes([channel("SaO2", [[0]] * 3, digital=(0, 0)), SPO2])
    assert read(content).used == {"spo2": "SpO2"}
    with pytest.raises(ScreeningError, match="unused"):
        read(content, {"spo2": "SaO2"})


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_accents(read, encoding):
    belt = channel("Ceinture é".encode(encoding), [[1]])
    notes = annotations("+0\x14\x14\0+0\x1530\x14Éveil\x14".encode(encoding))
    file = read(edf_bytes([belt, notes], kind="EDF+C"), {"effort": "ceinture e"})
    assert file.used == {"effort": "Ceinture é"}
    assert file.annotations == (Span(0, 30, "Éveil"),)


def test_annotations_alone(read):
    file = read(edf_bytes([annotations(b"+0\x14\x14\0+30\x1560\x14Sleep stage 2\x14")], record_s=0))
    assert (file.signals, file.annotations) == ({}, (Span(30, 90, "Sleep stage 2"),))


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("spo2", ["SpO2", "SaO2", "SpO₂ (%)", "OSAT", "Saturation", "Sp02"]),
        ("pulse", ["PulseRate", "PR", "H.R.", "Pulse"]),
        ("chest", ["Effort THO", "THOR RES", "Resp chest", "Resp C", "ribcage", "RIP Thorax"]),
        ("chest", ["RIP Thora", "Inductance Thora", "Thoracic Effor", "Chest 1", "VTH", "胸部"]),
        ("spo2", ["SpO2.1s", "SpO2 Nonin", "Oxygen Saturatio"]),
        ("airflow", ["Flow.40ms", "Flow Th.", "Nasal Airflow", "Resp Flow"]),
        (None, ["FlowLim.2s", "SpO2 Quality", "Chest ECG", "Abdomen Phase", "Press.40ms"]),
        ("abdomen", ["Effort ABD", "ABDO RES", "abdo", "Resp A"]),
        ("airflow", ["Flow Patient", "Airflow", "NEW AIR", "Resp oro-nasal", "Therm", "Resp N"]),
        ("pressure", ["Nasal Pressure", "PTAF", "Cannula", "NPress"]),
        ("effort", ["Resp", "Effort"]),
        (None, ["SpO2 Status", "Flow Limitation", "RIP Flow", "Resp Rate", "Pleth", "Snore", "C"]),
    ],
)
def test_usual_labels(read, name, labels):
    for label in labels:
        assert read(edf_bytes([channel(label, [[1]])])).used == ({name: label} if name else {})


@pytest.mark.parametrize("version", [b"0\xa0", b"\0" * 8, b"1.0", b"   0"])
def test_an_odd_version_is_known_by_the_headers_own_size(version):
    assert is_edf(version.ljust(8) + edf_bytes([SPO2])[8:])
    assert not is_edf(b"0,95,60\n" * 99)


def test_a_very_long_channel_is_read_at_a_lower_rate_in_little_memory(tmp_path):
    record = [channel("Chest", [np.arange(1001)]), channel("SpO2", [[95] * 500 + [0] * 500])]
    content = edf_bytes(record, count=24_000)
    (path := tmp_path / "a.edf").write_bytes(content[:768] + content[768:] * 24_000)
    tracemalloc.start()
    file = read_edf(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    chest, spo2 = file.signals["chest"], file.signals["spo2"]
    assert peak < 200e6  # its 48 million samples would take 384 MB as they are
    assert (chest.rate_hz, chest.duration_s, spo2.duration_s) == (
        143,
        24_000,
        pytest.approx(24_000),
    )
    assert (chest.values.reshape(-1, 143) == np.arange(3, 1001, 7)).all()
    assert set(spo2.values) == {0, 95}
    assert "was read at 143 Hz" in str(file.notes.assumptions[0])


def test_unit_and_rate_settle_doubtful_labels(read):
    wave, flow = channel("Pulse", [[0] * 100]), channel("Airflow", [[1]], unit="cmH2O")
    assert read(edf_bytes([wave, flow])).used == {"pressure": "Airflow"}


def test_three_axes_make_one_signal(read):
    axes = [
        channel(f"Acc {axis}", [[mg]], unit="mg")
        for axis, mg in [("X", 0), ("Y", 500), ("Z", -1000)]
    ]
    assert read(edf_bytes(axes)).signals["accel"].values.tolist() == [[0, 0.5, -1]]


def test_sound_stays_on_disk(tmp_path):
    ramp = np.arange(48_000) % 1000
    with (path := tmp_path / "a.edf").open("wb") as file:
        file.write(edf_bytes([channel("SpO2", [[95]]), channel("Mic", [ramp])], count=600))
        file.truncate(768 + 600 * 96_002)
    tracemalloc.start()
    source = read_edf(path).sound[0].source
    samples = sum(map(len, source.blocks()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples == 600 * 48_000
    assert peak < path.stat().st_size / 2
    assert (np.concatenate(list(source.blocks(0.51, 0.52))) * 32768).tolist() == list(
        range(480, 960)
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (edf_bytes([SPO2])[:300], "inside its header"),
        (edf_bytes([SPO2])[:512], "before its first samples"),
        (edf_bytes([SPO2], record_s=0), "length of a record"),
        (edf_bytes([SPO2], record_s=9e6), "summary of each day"),
        (edf_bytes([channel("SpO2", [[95]] * 9)], record_s=80_000), "limit is 100"),
        (edf_bytes([SPO2]).replace(b"1   SpO2", b"9999SpO2"), "limit 1024"),
        (edf_bytes([SPO2]).replace(b" 2       ", b" 99999999"), "a record has"),
        (edf_bytes([SPO2], kind="EDF+D"), "times are missing"),
    ],
    ids=range(8),
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(ScreeningError, match=cause):
        read(content)


@given(
    edits=st.dictionaries(
        st.integers(160, 950), st.sampled_from(b"0189 -+.e\0\x14\xff"), max_size=12
    ),
    keep=st.none() | st.integers(0, 950),
)
def test_damaged_bytes_give_signals_or_our_error(tmp_path_factory, edits, keep):
    stamps = annotations(b"+0\x14\x14", b"+1\x14\x14", b"+4\x14\x14\0+4\x151\x14Lights\x14")
    data = bytearray(edf_bytes([SPO2, stamps], kind="EDF+D"))
    for at, byte in edits.items():
        data[at] = byte
    (path := tmp_path_factory.getbasetemp() / "damaged.edf").write_bytes(data[:keep])
    try:
        file = read_edf(path)
    except ScreeningError:
        return
    assert all(signal.rate_hz > 0 and signal.valid.any() for signal in file.signals.values())


@pytest.mark.parametrize(
    ("name", "used"),
    [
        ("sleep-edf", {"airflow": "Resp oro-nasal"}),
        (
            "psg-ipa",
            {
                "abdomen": "Resp abdomen",
                "chest": "Resp chest",
                "pressure": "Resp nasal",
                "spo2": "SaO2",
            },
        ),
        (
            "nox-a1",
            {
                "abdomen": "Abdomen",
                "chest": "Chest",
                "pressure": "Nasal Pressure",
                "pulse": "Pulse",
                "spo2": "Saturation",
            },
        ),
    ],
)
def test_recorded_files_read_as_edfio_reads_them(data, name, used):
    path = data / "formats" / "recorded" / f"{name}.edf"
    ours, theirs = read_edf(path), edfio.read_edf(path, header_encoding="latin-1")
    assert (ours.used, ours.starts) == (used, (theirs.startdatetime,))
    for signal, label in used.items():
        expected = theirs.get_signal(label)
        assert ours.signals[signal].rate_hz == expected.sampling_frequency
        rounding = 0.051 if signal in ("spo2", "pulse") else 1e-12
        np.testing.assert_allclose(ours.signals[signal].values, expected.data, atol=rounding)
