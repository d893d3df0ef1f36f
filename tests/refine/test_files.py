"""Files as people save them."""

import json
import re

import pandas as pd
import pytest

from liso_jax.refine import _files, refine


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def grouped(frame):
    return frame.assign(units=[f"{units:,}" for units in frame.units])


FORMS = {
    "indexed": lambda f: f.to_csv().encode(),
    "tabs": lambda f: text(f, sep="\t").encode(),
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "UTF-16": lambda f: text(f, sep="\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda f: text(f).encode("utf-16-be"),
    "code page": lambda f: text(f).encode("cp1252"),
    "semicolons and decimal commas": lambda f: text(f, sep=";", decimal=",").encode(),
    "decimal commas but for exponents": lambda f: re.sub(
        r"\.(?=\d+[;\n])", ",", text(f, sep=";")
    ).encode(),
    "units": lambda f: text(f).replace("\n", "\n,per step,share,,nats\n", 1).encode(),
    "Markdown": lambda f: f"```csv\n{text(f)}```\n".encode(),
    "quoted decimal commas": lambda f: text(f, decimal=",").encode(),
    "separator line": lambda f: ("sep=;\n" + text(f, sep=";")).encode(),
    "title": lambda f: ("Sweep 3, run on Monday\nExported,2025\n\n" + text(f)).encode(),
    "empty rows": lambda f: text(f).replace("\n", "\n\n,,,,\n").encode(),
    "spaces": lambda f: text(f).replace(",", " , ").encode(),
    "trailing commas": lambda f: text(f).replace("\n", ",\n").encode(),
    "two files joined": lambda f: (text(f[:50]) + text(f[50:])).encode(),
    "totals": lambda f: (text(f) + "Total,,,,-1\n").encode(),
    "thousands": lambda f: text(grouped(f)).encode(),
    "letter case": lambda f: text(f).replace("val_loss", "Val Loss").encode(),
    "JSON Lines": lambda f: "\n".join(map(json.dumps, f.to_dict("records"))).encode(),
    "JSON list": lambda f: json.dumps(f.to_dict("records"), indent=1).encode("utf-16"),
    "JSON list in an object": lambda f: json.dumps({"runs": f.to_dict("records")}).encode(),
    "JSON lists": lambda f: json.dumps(f.to_dict("list")).encode(),
    "JSON by name": lambda f: f.rename("run-{}".format).to_json(orient="index").encode(),
} | {
    f"to_json, {orient}": lambda f, orient=orient: f.to_json(orient=orient, indent=1).encode()
    for orient in ("columns", "index", "split", "table")
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_answer(sweep, clean, tmp_path, form):
    path = tmp_path / "trials.txt"
    path.write_bytes(FORMS[form](sweep))
    suggestion = refine(path, minimize="val_loss")
    assert (suggestion.x, suggestion.counts) == (clean.x, clean.counts)


def test_workbooks(sweep, clean, tmp_path):
    path = tmp_path / "trials.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["About this sweep"]]).to_excel(book, sheet_name="Read me", index=False)
        sweep.to_excel(book, sheet_name="May", index=False, startrow=3, startcol=1)
        book.sheets["May"]["A1"] = "Results"
    assert refine(path, minimize="val_loss").x == clean.x
    with pd.ExcelWriter(path, mode="a") as book:
        sweep.head(3).to_excel(book, sheet_name="June")
    with pytest.raises(ValueError, match="--sheet: 'May', 'June'"):
        refine(path, minimize="val_loss")
    assert refine(path, minimize="val_loss", sheet="may").x == clean.x


@pytest.mark.parametrize("choice", ["None", "NA", "007", "=1+1", "стохастический градиент"])
def test_text_stays_text(tmp_path, choice):
    path = tmp_path / "trials.csv"
    path.write_text("mode,loss\n" + f"{choice},1\nother,2\n" * 5, encoding="cp1251")
    assert refine(path, minimize="loss", encoding="cp1251").x == {"mode": choice}


def test_a_guessed_code_page_is_stated(sweep, tmp_path):
    path = tmp_path / "trials.csv"
    path.write_bytes(FORMS["code page"](sweep))
    assert "read as cp1252" in refine(path, minimize="val_loss").notes[0]


@pytest.mark.parametrize(
    ("choice", "encoding"),
    [
        ("é", "utf-8"),
        ("año", "cp1252"),
        ("стохастический градиент", "cp1251"),
        ("最適化手法", "cp932"),
    ],
)
def test_the_encoding_is_found(sweep, tmp_path, choice, encoding):
    path = tmp_path / "trials.csv"
    path.write_text(text(sweep.replace("sgd-nestérov", choice)), encoding)
    assert refine(path, minimize="val_loss").x["optimizer"] == choice


@pytest.mark.parametrize("other", ["SGD-Nestérov", "sgd-neste\u0301rov", "sgd-nestérov\u200b"])
@pytest.mark.parametrize("options", [{}, {"categorical": "optimizer"}])
def test_one_choice_spelt_two_ways_is_one(sweep, clean, other, options):
    sweep.loc[(sweep.optimizer != "adam") & (sweep.index % 3 == 0), "optimizer"] = other
    suggestion = refine(sweep, minimize="val_loss", **options)
    assert (suggestion.x, suggestion.spread) == (clean.x, clean.spread)
    assert "several ways: 'sgd-nestérov'" in suggestion.notes[-1]


@pytest.mark.filterwarnings("ignore:Too few trials")
def test_a_short_table_under_a_title(tmp_path):
    path = tmp_path / "trials.csv"
    path.write_text("Sweep 3\nMonday\n\nlr;loss\n0,1;1,5\n0,2;1,25\n0,3;2,5\n")
    assert refine(path, minimize="loss").best_x == {"lr": 0.2}


def test_a_log_counts_with_each_trial_s_last_epoch(sweep, clean):
    """A high rate leads at first."""
    early = [sweep.assign(epoch=epoch, val_loss=epoch - 99 * sweep.lr) for epoch in (0, 1)]
    log = pd.concat([*early, sweep.assign(epoch=2)]).sort_index(kind="stable")
    suggestion = refine(log, minimize="val_loss")
    assert (suggestion.x, suggestion.best_value) == (clean.x, clean.best_value)
    assert "last 'epoch'" in suggestion.notes[-1]


def test_repeats_that_stopped_at_different_epochs_all_count(sweep):
    repeats = pd.concat([sweep.assign(epoch=sweep.index % 7 + later) for later in (5, 9)])
    assert refine(repeats, minimize="val_loss").counts["finished"] == len(repeats)


def test_an_ambiguous_comma_needs_an_option(tmp_path):
    path = tmp_path / "trials.csv"
    path.write_text("mode;loss\n" + "a;1,250\nb;2,500\n" * 3)
    with pytest.raises(ValueError, match=r"'1,250' in column 'loss'.*--decimal"):
        refine(path, minimize="loss")
    assert refine(path, minimize="loss", decimal=",").best_value == 1.25
    assert refine(path, minimize="loss", decimal=".").best_value == 1250


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "is empty"),
        (b"a,loss\n", "no rows"),
        (b"1,2\n3,4\n", "no header"),
        (b"a,a,loss\n1,2,3\n", "More than one column is named 'a'"),
        (b"a,loss\n1,2\n0,5,3\n", "Row 3 has more cells"),
        (b"a,loss\n1,2.5\n2,0.5o\n", "Row 3 of 'loss' holds '0.5o'"),
        (b"a,loss\n" + b"0.5,1\n0.7,2\n" * 3 + b"0.6.1,2\n", "Row 8 of 'a' holds '0.6.1'"),
        (b'{"a": 1, "loss": 2}\n{"a": 2, "lo', "Line 2 is not valid JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_broken_files_name_the_cause(tmp_path, content, message):
    path = tmp_path / "trials.csv"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        refine(path, minimize="loss")


def test_files_beyond_the_limits_are_refused(tmp_path):
    path = tmp_path / "trials.csv"
    path.write_bytes(b"a,loss\n" + b"1,2\n" * 5_000_001)
    with pytest.raises(ValueError, match="5,000,001 rows, and the limit is 5,000,000"):
        refine(path, minimize="loss")
    with path.open("wb") as file:
        file.truncate(_files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 1,000,000,000"):
        refine(path, minimize="loss")
