"""Rows that are no trials, and cells that are no values."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from liso_jax.refine import refine


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trials"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        return refine(path, minimize="val_loss", **options)

    return read


def cells(frame):
    return [list(frame.columns), *frame.to_numpy().tolist()]


@pytest.mark.parametrize("first", ["optimizer", "lr"])
@pytest.mark.parametrize(
    "labels",
    [
        ["Mean", "Std"],
        ["Min"],
        ["Average:", "Std. Dev.", "Median", "MAX"],
        ["count", "mean", "std", "min", "25%", "50%", "75%", "max"],
        ["Mean", "Spread of the runs", "Best"],
        ["Mittelwert", "Standardabweichung"],
    ],
)
def test_summary_rows_are_no_trials(sweep, clean, read, labels, first):
    sweep.insert(0, first, sweep.pop(first))
    suggestion = read(text(sweep) + "\n" + "".join(f"{label},,0.3,9,0.001\n" for label in labels))
    assert (suggestion.counts, suggestion.best_value) == (clean.counts, clean.best_value)
    assert suggestion.x == pytest.approx(clean.x)
    assert all(repr(label) in suggestion.notes[0] for label in labels)


@pytest.mark.parametrize("place", [1, 61, 121], ids=["above", "between", "below"])
def test_summary_rows_of_a_workbook_may_stand_anywhere(sweep, clean, read, place):
    rows = cells(sweep)
    rows[place:place] = [["Mean", 0.01, 0.3, 2000, 3.0], ["Std", 0.02, 0.1, 900, 0.001]]
    suggestion = read(rows)
    assert (suggestion.x, suggestion.counts) == (clean.x, clean.counts)


def test_each_of_two_joined_exports_may_have_its_summary(sweep, clean, read):
    parts = (text(part) + "Mean,,,,3\nStd,,,,0.001\n" for part in (sweep[:60], sweep[60:]))
    suggestion = read("".join(parts))
    assert (suggestion.x, suggestion.counts) == (clean.x, clean.counts)


@pytest.mark.parametrize("choices", [["mean", "max"] * 6, ["first", "attention", "sum", "max"]])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_choices_that_sound_like_summaries_are_trials(read, choices):
    frame = pd.DataFrame({"pooling": choices, "val_loss": -(np.arange(len(choices)) ** 2) / 7})
    suggestion = read(text(frame))
    assert (suggestion.x, suggestion.counts["finished"]) == ({"pooling": "max"}, len(choices))


@pytest.mark.parametrize("save", [text, cells])
@pytest.mark.parametrize("order", [[0, 2, 1, 3, 4], [0, 1, 4, 3, 2], [4, 3, 2, 1, 0]])
def test_joined_exports_are_each_read_by_their_header(sweep, clean, read, save, order):
    suggestion = read(save(sweep[:40]) + save(sweep.iloc[40:90, order]) + save(sweep[90:]))
    assert (suggestion.x, suggestion.counts) == (clean.x, clean.counts)
    assert "Row 42 is another header" in suggestion.notes[0]


@pytest.mark.parametrize("save", [text, cells])
@pytest.mark.parametrize("wider", [0, 1])
def test_joined_exports_may_differ_in_their_columns(sweep, clean, read, save, wider):
    parts = [sweep[:60], sweep[60:]]
    parts[wider] = parts[wider].assign(seed=1, host="a", user="b").iloc[:, ::-1]
    suggestion = read(save(parts[0]) + save(parts[1]))
    assert suggestion.counts == clean.counts
    assert suggestion.x == pytest.approx(clean.x)


def test_a_wider_header_far_down_is_found(sweep, read):
    last = sweep[:5].assign(seed=1, host="a", val_loss=-1.0).iloc[:, ::-1]
    suggestion = read(text(sweep) * 2 + text(last))
    assert (suggestion.counts["finished"], suggestion.best_value) == (245, -1)
    assert suggestion.best_x["units"] == sweep.units[0]


def test_a_joined_export_may_have_its_own_byte_order_mark_and_letter_case(sweep, clean, read):
    later = sweep.iloc[60:, ::-1].rename(columns=str.upper)
    assert read(text(sweep[:60]) + "\ufeff" + text(later)).x == clean.x


@pytest.mark.parametrize("column", [0, 5])
@pytest.mark.parametrize("rows", [[10, 40], [10, 11], [10]])
@pytest.mark.parametrize("closing", ['"slow', 'slow"'])
def test_a_stray_quote_is_refused_with_its_line(sweep, read, column, rows, closing):
    sweep.insert(column, "notes", "fine")
    sweep.loc[rows, "notes"] = ["OPEN", "CLOSE"][: len(rows)]
    with pytest.raises(ValueError, match="Line 12 opens a quote"):
        read(text(sweep).replace("OPEN", '"odd').replace("CLOSE", closing))


def test_a_quoted_cell_may_hold_lines_and_an_inch_mark_opens_nothing(sweep, clean, read):
    sweep["notes"] = "fine"
    sweep.loc[[3, 9, 50], "notes"] = ['Said "no",\nthen, at last,\n\nran', "INCH", "INCH"]
    suggestion = read(text(sweep).replace("INCH", 'a 5" disk'))
    assert (suggestion.x, suggestion.counts) == (clean.x, clean.counts)


@pytest.mark.parametrize("save", [text, cells])
@pytest.mark.parametrize("column", ["lr", "units"])
@pytest.mark.parametrize("cell", ["about 0.0035", "#N/A", "inf", "?"])
def test_a_bad_cell_of_a_parameter_is_noted(sweep, read, save, column, cell):
    sweep[column] = sweep[column].astype(object)
    sweep.loc[7, column] = cell
    suggestion = read(save(sweep))
    (note,) = (note for note in suggestion.notes if repr(column) in note)
    assert cell in note
    assert "row 9" in note
    assert suggestion.x["lr"] == pytest.approx(1e-3, rel=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_spreadsheet_s_error_is_never_suggested(read):
    assert read("mode,val_loss\n" + "#N/A,1\na,2\nb,3\n" * 4).x.get("mode") != "#N/A"


@pytest.mark.parametrize("form", ["({})", "{}-"])
@pytest.mark.parametrize("decimal", [".", ","])
def test_negative_numbers_as_accounts_write_them(sweep, read, form, decimal):
    def spelled(number):
        digits = str(abs(number)).replace(".", decimal)
        return form.format(digits) if number < 0 else digits

    moved = sweep[["dropout", "units", "val_loss"]] - [0.3, 2500, 3]
    expected = read(text(sweep.assign(**moved)))
    suggestion = read(text(sweep.assign(**moved.map(spelled)), sep=";", decimal=decimal))
    assert suggestion.x == pytest.approx(expected.x)
    assert suggestion.x["dropout"] == pytest.approx(-0.1, abs=0.05)
    assert (suggestion.counts, suggestion.notes) == (expected.counts, expected.notes)


@pytest.mark.parametrize("decimal", [".", ","])
@pytest.mark.parametrize("sizes", [("64", "(128,128)"), ("(64)", "(128)"), ("(64)", "(64,64)")])
def test_layer_sizes_in_brackets_are_no_negative_numbers(sweep, read, sizes, decimal):
    sweep["optimizer"] = np.where(sweep.optimizer == "adam", *sizes)
    assert read(text(sweep, sep=";", decimal=decimal)).x["optimizer"] == sizes[1]
