"""The public way to get features and to train from Python."""

import re
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from screening.api import File, Files, read_night
from screening.cohort.parallel import Workers
from screening.errors import ScreeningError, import_extra
from screening.io.arrays import Raw
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.find import find_nights, layout_notes
from screening.io.options import ReadOptions
from screening.io.recording import reading as readable
from screening.models.file import Model
from screening.training.evaluate import read_options
from screening.training.labels import Choice, LabelRule, fallback_notes
from screening.training.recipe import Settings, check_table_rate, load_groups
from screening.training.window_tables import Wanted, feature_columns, labelled_table, night_table
from screening.values import Progress, no_progress

Say = Callable[[str], None]


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def window_features(
    *files: Files | Raw,
    sensor: Literal["sound", "spo2", "effort"] = "sound",
    groups: Sequence[str] | None = None,
    per_apnea: bool = False,
    labels: Choice = "auto",
    odi_drop: float = 3.0,
    align: bool = True,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: File | None = None,
    progress: Progress = no_progress,
    warn: Say = _warn,
    **reading: Any,
) -> pd.DataFrame:
    """Return the features that a model reads, one row a window.

    Parameters
    ----------
    *files : str, path, a list of them, or mne.io.Raw
        One night's files or their folder. Or many nights: a folder of ``PERSON/NIGHT/files``, a
        manifest CSV, or a public cohort as downloaded.
    sensor : {"sound", "spo2", "effort"}
        Sound has a window every 2 s. SpO2 and the belt have one a minute.
    groups : list of str, optional
        The feature groups of features/README.md. By default, those of the shipped model.
    per_apnea : bool
        For the belt: a row for each apnea with its `type`, which is what a typing model reads.
        They are the labelled apneas of many nights, or those found in one.
    labels : {"auto", "experts", "user", "desaturations"}
        As in `train`. SpO2 is labelled only by experts, and never from SpO2 itself.
    odi_drop : float
        The fall in SpO2, in percentage points, that labels an event where desaturations do.
    align : bool
        Check the devices' clocks against the signals, and correct them.
    jobs, scheduler, cache, progress, warn
        As in `train`.
    **reading
        How the files are read, as in `score_night`. One night may also be given by its `audio`,
        `spo2`, `effort`, `flow` and `signals`, as files or as ``(samples, rate_hz)``.

    Returns
    -------
    pandas.DataFrame
        `time_s` (the window's middle, in seconds from the start of the night), `scorable`, and the
        features, which ``attrs["features"]`` lists. Many nights add `person`, `night` and `label`:
        1, 0, or NaN where unknown. For sound, 1 is an event at `time_s`; for a minute, an event in
        it; for an apnea, one that is not obstructive. ``attrs["labels"]`` has each night's source.

    Raises
    ------
    ScreeningError
        For bad input, or if no night has the sensor.

    Examples
    --------
    An hour of SpO2 at 1 Hz that dips by 6 points every two minutes:

    >>> import numpy as np, screening
    >>> readings = np.interp(np.arange(3600) % 120, [60, 85, 100], [96, 90, 96]).round()
    >>> table = screening.window_features(spo2=(readings, 1), sensor="spo2")
    >>> len(table), list(table.time_s[:3]), table.attrs["features"][:2]
    (60, [30, 90, 150], ['dip_at-10', 'dip_at10'])
    """
    wanted = Wanted(sensor, None if groups is None else _names(groups), per_apnea, align)
    rule = _checked("labels", partial(LabelRule, labels, odi_drop))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        on = Workers(Path(cache or scratch).absolute(), jobs, scheduler, progress, warn)
        if entries := _many_nights(files):
            table = _labelled(entries, wanted, rule, read_options(reading), on)
        else:
            table = night_table(read_night(*files, **reading), wanted, on.cache_dir)
    table.attrs["features"] = feature_columns(table)
    return table


def _many_nights(files: Sequence[Any]) -> list[NightEntry]:
    """List the nights of a collection, or none if these are the files of one night."""
    given = files[0] if len(files) == 1 and isinstance(files[0], list | tuple) else files
    if len(given) != 1 or not isinstance(given[0], str | PathLike):
        return []
    path = Path(given[0]).absolute()
    if path.is_file():
        with readable(path), path.open("rb") as file:
            heading = re.split(rb"\W+", file.readline(4096).lower())
        is_manifest = b"person" in heading and not {b"time_s", b"time"} & set(heading)
        return find_nights(path) if is_manifest else []
    if not path.is_dir():
        return []
    try:
        entries = find_nights(path)
    except ScreeningError:
        if any(child.is_dir() for child in path.iterdir()):
            raise
        return []  # reading it as one night says what is wrong, if anything is
    is_flat = all(entry.files[0].parent == path for entry in entries)
    # Files side by side are nights only if they have labels of their own.
    return [] if is_flat and sum(bool(entry.labels) for entry in entries) < 2 else entries


def _labelled(
    entries: Sequence[NightEntry], wanted: Wanted, rule: LabelRule, inputs: ReadOptions, on: Workers
) -> pd.DataFrame:
    work = partial(_named_table, wanted=wanted, rule=rule, inputs=inputs, cache_dir=on.cache_dir)
    nights = dict(on.each("Computing features", work, [(entry.name, entry) for entry in entries]))
    sources = {name: source for name, (_, source, _) in nights.items()}
    notes = [note for _, _, own in nights.values() for note in own]
    for note in (*layout_notes(entries), *notes, *fallback_notes(sources, rule)):
        on.warn(note)
    tables = [table for table, _, _ in nights.values()]
    table = pd.concat([own for own in tables if len(own)] or tables[:1], ignore_index=True)
    table.attrs["labels"] = sources
    return table


def _named_table(entry: NightEntry, **how: Any) -> tuple[str, Any]:
    return entry.name, labelled_table(entry, **how)


def train(
    nights: File,
    estimator: Any = None,
    *,
    experiment: Literal["default", "paper", "spo2", "typing", "decision"] = "default",
    grid: File | Mapping[str, Any] | None = None,
    features: File | Sequence[str] | None = None,
    labels: Choice = "auto",
    odi_drop: float | None = None,
    sound_rate_hz: int | None = None,
    band_hz: tuple[float, float] | None = None,
    window_s: int | None = None,
    test_share: float = 0.25,
    align: bool = True,
    seed: int = 0,
    out: File | None = None,
    track: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: File | None = None,
    progress: Progress = no_progress,
    warn: Say = _warn,
    report: Say | None = None,
    **reading: Any,
) -> Model:
    """Train a model on labelled nights, split by person. It needs the `train` extra.

    Parameters
    ----------
    nights : path
        A folder of ``PERSON/NIGHT/files``, a manifest CSV, or a public cohort as downloaded.
    estimator : scikit-learn classifier or pipeline, optional
        Takes the place of the grid-searched SVM. Copies of it are fitted on the columns of
        `window_features`, unscaled. Missing values are filled if it cannot take them.
    experiment : {"default", "spo2", "typing", "decision", "paper"}
        The sound model, the oximeter's, the belt's, only the night's decision, or the waveform SVM
        of Tsumoto et al. Labelled nights without sound train what their sensors allow.
    grid : path or dict, optional
        The search, with the keys of models/sound.yaml: ``{"C": [1, 10], "gamma": [0.01]}``. With an
        `estimator`, ``{"parameters": {"max_depth": [3, 6]}}`` lists the values to try.
    features : path or list of str, optional
        The feature groups, as in features/sound.yaml.
    labels : {"auto", "experts", "user", "desaturations"}
        "auto" takes a night's own labels, or else the user's review and desaturations.
    odi_drop : float, optional
        The fall in SpO2 that labels an event, in percentage points; by default 3.
    sound_rate_hz : int, optional
        The rate in Hz to which sound is resampled; by default 5000.
    band_hz : (float, float), optional
        The band of sound that is kept, in Hz; by default 50 to 3500, or what the rate allows.
    window_s : int, optional
        The length in seconds of the `paper` experiment's windows; by default 60.
    test_share : float
        The share of the people, 0 to 0.5, that a sound model is tested on and never sees.
    align : bool
        Check the devices' clocks against the signals, and correct them.
    seed : int
        Of the splits and samples, and of an estimator whose `random_state` is None.
    out : path, optional
        Where to save the model. It is checked before the slow work.
    track : bool
        Record the run in MLflow, as the command does.
    jobs : int, optional
        Cores to use; by default all.
    scheduler : str, optional
        The address of a Dask scheduler whose workers do the work. They must all see `cache`.
    cache : path, optional
        A folder that keeps the sound's frames for the next run.
    progress : callable, optional
        Called with the name of a long step and the share of it that is done, 0 to 1.
    warn : callable, optional
        Called with each night that is moved, doubted or left out. By default, a Python warning.
    report : callable, optional
        Called with the results as text, such as `print`.
    **reading
        How every night's files are read, as in `evaluate`.

    Returns
    -------
    Model
        For `score_night` and `evaluate`, with `metrics`, `trained_on` and ``save(path)``.

    Raises
    ------
    ScreeningError
        For bad input, too few usable nights, or an estimator that fails.

    Examples
    --------
    Three simulated people, whose SpO2 dips after each labelled event:

    >>> import pathlib, tempfile, numpy as np, pandas as pd, screening
    >>> from sklearn.ensemble import RandomForestClassifier
    >>> time_s = np.arange(3600)
    >>> spo2 = np.interp(time_s % 180, [40, 65, 80], [96, 90, 96]).round()
    >>> ring = pd.DataFrame({"time_s": time_s, "spo2": spo2})
    >>> events = pd.DataFrame({"onset_s": time_s[20::180], "duration_s": 25})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for person in ("ann", "bob", "eve"):
    ...         (night := pathlib.Path(folder, person, "monday")).mkdir(parents=True)
    ...         ring.to_csv(night / "ring.csv", index=False)
    ...         events.to_csv(night / "events.csv", index=False)
    ...     model = screening.train(folder, RandomForestClassifier(10), experiment="spo2", jobs=1)
    >>> model.trained_on.people
    3
    >>> screening.score_night(spo2=(spo2, 1), model=model).events_per_hour
    20.0
    """
    for library in ("sklearn", "yaml"):
        import_extra(library, "train")
    from screening.training import run, tracking
    from screening.training.fit import Design, grid_of

    inputs = read_options(reading)
    settings = Settings(odi_drop, sound_rate_hz, band_hz, window_s)
    recipe = _checked("the settings", partial(settings.recipe, labels, inputs, align, seed))
    check_table_rate(inputs, warn)
    if not isinstance(nights, str | PathLike):
        remedy = "Give a folder of nights, or a manifest CSV."
        raise ScreeningError("nights", f"is a {type(nights).__name__}, not a path", remedy)
    entries = find_nights(Path(nights))
    for note in layout_notes(entries):
        warn(note)
    experiment = run.suited_experiment(entries, experiment, recipe, warn)
    settings.check_used_by(experiment)
    search = grid_of(experiment, grid, estimator)
    design = Design(experiment, search, recipe.sound, _groups(features), test_share, seed)
    if track:
        tracking.check_tracking()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        on = Workers(Path(cache or scratch).absolute(), jobs, scheduler, progress, warn)
        outcome = run.train_nights(entries, Path(out) if out else None, recipe, design, on)
    model, say = outcome.trained.model, report or (lambda _: None)
    if odi_drop is not None and "desaturations" not in model.trained_on.labels:
        warn("--odi-drop changed nothing: no night was labelled from its desaturations.")
    say("\n".join([*run.describe_outcome(outcome), *["", f"Wrote {out}."] * bool(out)]))
    if track:
        try:
            say(f"Recorded MLflow run {run.record(outcome, recipe, design)}.")
        except ScreeningError as error:
            warn(f"{error} The model and the results above are not affected.")
    return model


def _groups(features: File | Sequence[str] | None) -> tuple[str, ...] | None:
    if isinstance(features, str | PathLike):
        return load_groups(Path(features))
    return None if features is None else tuple(features)


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _checked(subject: str, build: Callable[[], Any]) -> Any:
    try:
        return build()
    except (TypeError, ValueError) as error:
        raise ScreeningError(subject, "cannot be used", f"Note that {error}.") from error
