"""Any file gives a right read or an error of our own, in little memory."""

import io
import json
import traceback
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from liso_jax.refine import refine

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def workbook(frame):
    frame.to_excel(stream := io.BytesIO(), index=False)
    return stream.getvalue()


SAVES = [
    lambda f: f.to_csv(index=False).encode(),
    lambda f: f.to_csv(sep=";", decimal=",").encode("utf-8-sig"),
    lambda f: f.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    lambda f: "\n".join(map(json.dumps, f.to_dict("records"))).encode(),
    lambda f: json.dumps(f.to_dict()).encode(),
    lambda f: json.dumps(f.to_dict("split")).encode(),
    lambda f: f[["loss"]].assign(config=f[["a", "b"]].to_dict("records")).to_csv().encode(),
    workbook,
]
SAMPLE = pd.DataFrame({"a": [0.5, 0.25, 1.5, 4], "b": [*"xyxy"], "loss": [3.5, 2, 1, 5]})
PIECES = st.sampled_from(
    [*"\"',;\t\n{}[]:#-.e0\0", "None", "null", "nan", "inf", "1e308", "9" * 400, "params", "a,"]
)
NUMBERS = st.floats() | st.integers() | st.sampled_from([10**400, 1e308, -1e308, 5e-324])
CELLS = st.none() | st.booleans() | NUMBERS | PIECES
KEYS = st.sampled_from(["a", "b", "loss", "0", "", "params", "param_a", "config", "state", "data"])
VALUES = st.recursive(
    CELLS, lambda v: st.lists(v, max_size=4) | st.dictionaries(KEYS, v), max_leaves=8
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "trials"


def read_or_refuse(path, content):
    """Whether it was read."""
    path.write_bytes(content)
    try:
        suggestion = refine(path, minimize="loss")
    except ValueError as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        if Path(origin.filename).parent.name != "refine" or not origin.line.startswith("raise"):
            raise
        return False
    else:
        assert suggestion.weights.sum() == pytest.approx(1)
        assert np.isfinite(suggestion.best_value)
        assert not any(value != value for value in suggestion.x.values())
        assert "suggested" in str(suggestion)
        return True


def share_read(path, contents, count):
    outcomes = []

    @settings(max_examples=count, derandomize=True)
    @given(contents)
    def check(content):
        outcomes.append(read_or_refuse(path, content))

    check()
    return np.mean(outcomes)


@settings(max_examples=60)
@given(
    st.sampled_from(SAVES),
    st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=3, max_size=8, unique=True),
    st.text(" ,;|\t\n\"'{}<>é語x", max_size=6).map("q{}q".format),
)
def test_a_saved_table_reads_back(path, save, numbers, choice):
    losses = 0.0625 + np.arange(len(numbers))
    choices = [choice] + ["other"] * (len(numbers) - 1)
    path.write_bytes(save(pd.DataFrame({"a": numbers, "b": choices, "loss": losses})))
    suggestion = refine(path, minimize="loss", params=["a", "b"], alpha=1)
    assert suggestion.best_x == {"a": pytest.approx(numbers[0], rel=1e-11), "b": choice}
    assert (suggestion.best_value, suggestion.counts["finished"]) == (0.0625, len(numbers))


def damaged(content, edits):
    for share, length, piece in edits:
        place = int(share * len(content))
        content = content[:place] + piece.encode() + content[place + length :]
    return content


@pytest.mark.all_versions
@pytest.mark.slow
def test_damaged_files(path):
    edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), PIECES), min_size=1, max_size=4)
    contents = st.builds(damaged, st.sampled_from([save(SAMPLE) for save in SAVES]), edits)
    assert share_read(path, contents, 150) > 0.03  # most damage is at the header


@pytest.mark.all_versions
@pytest.mark.slow
def test_any_json(path):
    trial = st.fixed_dictionaries(
        {"loss": NUMBERS, "a": NUMBERS}, optional={"params": VALUES, "b": VALUES}
    )
    contents = (VALUES | st.lists(trial, max_size=14)).map(lambda value: json.dumps(value).encode())
    assert share_read(path, contents, 80) > 0.08


@pytest.mark.all_versions
@pytest.mark.parametrize(
    "trials",
    [
        [{"a": 1, "loss": 10**400}, {"a": 1e308, "loss": 5e-324}, {"a": -1e308, "loss": 0}],
        [{"a": a, "loss": a, "number": 10**400, "iter": [], "n_resources": 1} for a in (1, 3)],
        [{"a": 0, "loss": 0}, {"a": 5e-324, "loss": 0}, {"a": -1, "loss": 1e38}],
    ],
)
def test_numbers_at_the_ends_of_the_floats_are_read(path, trials):
    assert read_or_refuse(path, json.dumps(trials).encode())


def stray_cells():
    book = openpyxl.Workbook()
    for row in [["a", "loss"], [1, 2], [2, 3], [4, 5]]:
        book.active.append(row)
    book.active["XFD2000"] = 1
    book.save(stream := io.BytesIO())
    return stream.getvalue()


SMALL_BUT_COSTLY = {
    "deep JSON": lambda: b'{"a":' * 100_000,
    "a deep dict": lambda: (
        b'config,loss\n"' + b"{1:" * 150 + b"-" * 9000 + b"1" + b"}" * 150 + b'",1'
    ),
    "a new key in each row": lambda: "".join(f'{{"k{i}":1}}\n' for i in range(9000)).encode(),
    "a wide header over blank rows": lambda: b"a," * 5000 + b"loss\n" + b"1\n" * 50_000,
    "a long run of digits": lambda: b"a,loss\n" + b"1" * 100_000 + b"x,1\n2,2\n",
    "stray cells in a workbook": stray_cells,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL_BUT_COSTLY)
def test_a_small_file_takes_little_memory(path, name, clean):  # `clean` has compiled the average
    content = SMALL_BUT_COSTLY[name]()
    tracemalloc.start()
    try:
        read_or_refuse(path, content)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
