"""The page speaks its user's language, and names its own controls rather than flags."""

import ast
import errno
import importlib
import io
import os
import pickle
import re
import tomllib
import zipfile
from string import Formatter

import pytest

from screening.errors import ScreeningError, unreadable
from screening.io.night import load_night
from screening.messages import Message
from screening.report.render import LANGUAGES, PAGE_WORDINGS, catalogue
from tests.app.conftest import ring_csv, summary_of
from tests.io.files import viatom
from tests.report.test_japanese import PACKAGE, page_templates, python_templates

# A placeholder called {flags} or {dashes} is filled with flags, or with the start of one.
FLAG_OR_COMMAND = re.compile(
    r"--[a-z{]|\{flags\}|\{dashes\}|`|pip install|dvc repro"
    r"|screening (app|breaths|check|cohort|demo|evaluate|inspect|monitor|oximetry|score|train)\b"
)
# The modules and functions whose errors only a command, or a program, can meet.
BEYOND_THE_PAGE = (
    # The commands and the Python API, and starting the page
    *("cli/", "api.py", "workbench.py", "cohort/", "monitor.py", "simulate/", "training/"),
    *("io/arrays.py", "io/sample_lines.py", "scoring/sensor_files.py"),
    *("sensors/breaths/detectors.py", "scoring/result.py:plot", "io/atomic.py:refuse_overwrite"),
    *("app/server.py", "app/store.py:__init__", "app/store.py:_locked", "report/render.py"),
    # Collections of nights
    *("io/cohorts/find.py", "io/cohorts/public.py"),
    # Options for which the page has no control, and a researcher's own settings and estimators
    *(
        "scoring/options.py:__post_init__",
        "scoring/prepare.py:_check_models",
        "sensors/ppg/curve.py",
    ),
    *("sensors/respiration/belts.py", "models/search.py", "models/classifiers.py"),
    *("sensors/sound/settings.py", "sensors/sound/features.py:check_groups"),
    *("_compat/sound_1", "sensors/sound/network.py:conformed"),
)
CONTROL = {"en": "“([^”]+)”", "ja": "「([^」]+)」"}


def wordings():
    return [
        entry
        for path in PAGE_WORDINGS
        for entry in tomllib.loads(path.read_text(encoding="utf-8")).items()
    ]


def fields(template):
    return {name.partition(".")[0] for _, name, _, _ in Formatter().parse(template) if name}


@pytest.fixture(scope="module")
def templates():
    in_code = {node.value for _, node in python_templates() if isinstance(node, ast.Constant)}
    return in_code | set(page_templates())


@pytest.mark.parametrize("language", LANGUAGES)
def test_no_sentence_of_the_page_names_a_flag_or_a_command(templates, language):
    worded = (catalogue(language, for_page=True).get(one, one) for one in templates)
    assert sorted(filter(FLAG_OR_COMMAND.search, worded)) == []


def test_a_wording_is_in_each_language_and_needs_no_new_value():
    for template, wording in wordings():
        assert wording.keys() == set(LANGUAGES)
        assert all(fields(text) <= fields(template) for text in wording.values()), template
    assert len(dict(wordings())) == len(wordings())


@pytest.mark.parametrize("language", LANGUAGES)
def test_each_control_that_a_wording_names_is_on_the_page(language):
    def shown(template):
        return catalogue(language).get(template, template)

    labels = set(map(shown, page_templates()))
    labels |= {shown("{signal} column").format(signal=label) for label in labels}
    texts = (wording[language] for _, wording in wordings())
    named = {name for text in texts for name in re.findall(CONTROL[language], text)}
    assert named - labels == {"{extra}"}


def is_error(function):
    """Tell whether a call builds a `ScreeningError`, of which `a if b else c` may be the class."""
    names = {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}
    return bool(names & {"unreadable", "ScreeningError", *(c.__name__ for c in subclasses())})


def subclasses(of=ScreeningError):
    return [found for child in of.__subclasses__() for found in (child, *subclasses(child))]


def is_plain(value, function, module):
    """Tell whether an expression can be a plain string, following the names that it uses."""
    match value:
        case ast.IfExp(body=one, orelse=other):
            return is_plain(one, function, module) or is_plain(other, function, module)
        case ast.Name(id=name):
            assigned = [
                node.value
                for node in ast.walk(function)
                if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == name
            ]
            typed = {arg.arg: ast.unparse(arg.annotation or arg) for arg in function.args.args}
            if assigned or name in typed:
                return typed.get(name) == "str" or any(
                    is_plain(one, function, module) for one in assigned
                )
            return isinstance(getattr(importlib.import_module(module), name, None), str)
        case ast.Attribute(value=owner, attr=name):
            return name in ("cause", "remedy") and not ast.unparse(owner).endswith(".parts")
        case ast.Call(func=ast.Attribute(attr=name)):
            return name in ("format", "join")
    return isinstance(value, ast.Constant | ast.JoinedStr | ast.BinOp)


def plain_errors(path):
    """Yield the functions of a module that build an error with a text that is no `Message`."""
    module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    source = path.read_text(encoding="utf-8")
    for function in ast.walk(ast.parse(source)) if re.search("Error|unreadable", source) else ():
        if not isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
            continue
        for call in ast.walk(function):
            if isinstance(call, ast.Call) and is_error(call.func):
                subject, *texts = call.args[:3]
                is_worded = isinstance(subject, ast.Constant | ast.JoinedStr)  # not a file's name
                if is_worded or any(is_plain(text, function, module) for text in texts):
                    yield f"{path.relative_to(PACKAGE).as_posix()}:{function.name}"


def test_each_error_that_the_page_can_meet_can_be_translated():
    plain = {place for path in PACKAGE.rglob("*.py") for place in plain_errors(path)}
    assert "io/atomic.py:refuse_overwrite" in plain
    assert sorted(place for place in plain if not place.startswith(BEYOND_THE_PAGE)) == []


def test_a_worker_hands_back_an_error_in_english_that_can_still_be_translated(tmp_path):
    (path := tmp_path / "ring.csv").write_bytes(ring_csv(minutes=1, stamp="03/04/2025 %H:%M:%S"))
    with pytest.raises(ScreeningError) as raised:
        load_night([path])
    error = pickle.loads(pickle.dumps(raised.value))
    assert error.cause == "has a date that could be 4 March 2025 or 3 April 2025"
    assert error.remedy == "Give --date-order dmy (day first), mdy (month first) or ymd."
    assert error.question == raised.value.question
    japanese = error.parts.cause.translate(catalogue("ja", for_page=True))
    assert "2025年3月4日、2025年4月3日" in japanese


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EACCES, errno.EMFILE])
def test_the_systems_own_words_are_not_left_in_japanese(number):
    words = os.strerror(number)
    error = unreadable("ring.csv", OSError(number, words), Message("Check it."))
    assert error.cause == f"cannot be read ({words})"
    assert error.parts.cause.translate(catalogue("ja", for_page=True)).count(words) == 0


def archive():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        file.writestr("ring.csv", "")
    return content.getvalue()


def english_in(text):
    """Return the runs of two small English words, which no heading or file name here has."""
    return re.findall(r"\b[a-z]{2,} [a-z]{2,}\b", text.replace("apnea-screening", ""))


RING = ring_csv(minutes=12)
NO_CLOCK = b"time_s,SpO2\n" + b"".join(b"%d,%d\n" % (at, 95 + at % 3) for at in range(900))
# Files, and how their error begins in English and in Japanese.
BAD_FILES = [
    ({"a.csv": b""}, "a.csv: is empty. Export or", "a.csv：中身が空です。書き出し"),
    ({"a.wav": b"RIFF\0\0\0\0WAVEfmt "}, "a.wav: is a WAV file whose", "a.wav：WAV ファイルの"),
    ({"a.m4a": b"\0\0\0\x10ftypM4A \0\0\0\0"}, "a.m4a: has no index", "a.m4a：索引がありません"),
    ({"a.zip": archive()}, "a.zip: is a zip archive", "a.zip：ZIP ファイルで"),
    ({"a": viatom()[:40]}, "a: holds no samples", "a：測定値が入っていません"),
    (
        {"a.csv": NO_CLOCK.replace(b"time_s,", b"x,")},
        "a.csv: has no time column that can be read. Enter “Rows a second” under",
        "a.csv：読み取れる時間の列がありません。「読み込み方を修正する」で",
    ),
    (
        {"a.csv": RING, "b.csv": RING.replace(b",9", b",8")},
        "b.csv: holds SpO2 for the same time as a.csv. Remove one, or",
        "b.csv：a.csv と両方に、同じ時間のSpO₂が入っています。どちらかを外すか",
    ),
    (
        {"a.csv": RING, "b.csv": b"time_s,stage\n0,W\n30,N2\n60,N2\n90,XX\n120,XX\n150,N3\n"},
        "b.csv: has the unknown sleep stage 'XX'. Fill in",
        "b.csv：意味の分からない睡眠段階 'XX' があります。",
    ),
]


def check_words(english, japanese):
    assert FLAG_OR_COMMAND.findall(english + japanese) == []
    assert ".screening-" not in english + japanese  # a draft's folder
    assert english_in(japanese) == []


def test_bad_files_are_explained_in_the_pages_words(visitor):
    for files, *beginnings in BAD_FILES:
        draft = visitor.draft(**files)
        check_words(*(visitor.text(draft, lang=language) for language in LANGUAGES))
        visitor.ask("POST", f"{draft}/score").raise_for_status()
        visitor.finish()
        errors = [visitor.ask("GET", "/job", lang=one).json()["error"] for one in LANGUAGES]
        assert all(map(str.startswith, errors, beginnings)), errors
        check_words(*errors)


def test_bad_answers_are_explained_in_the_pages_words(visitor):
    answer = f"{visitor.draft(ring=RING)}/answer"

    def refusals(**typed):
        return [visitor.ask("POST", answer, lang=one, **typed).json()["error"] for one in LANGUAGES]

    assert refusals(rate_hz="-1") == [
        "“Rows a second”: -1 is out of range. Give a positive number.",
        "「1秒あたりの行数」：-1 は使える範囲を超えています。正の数を入力してください。",
    ]
    for field in "time_zone", "time_unit", "date_order", "stage_codes", "epoch_s":
        check_words(*refusals(**{field: "?"}))


def test_a_saved_report_names_controls_and_its_summary_keeps_the_flags(visitor, folder):
    night = visitor.add_night({"ring.csv": NO_CLOCK})
    assert "give --start" in str(summary_of(folder, night))
    report = f"{night.replace('/nights/', '/files/')}/results/report.html"
    english, japanese = (visitor.text(report, lang=language) for language in LANGUAGES)
    assert "enter when the recording began under “Correct a clock”" in english
    assert "「時計を直す」で開始日時を入力してください" in japanese
    check_words(english, japanese)
