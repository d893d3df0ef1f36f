"""A study's table and figures."""

import copy
import dataclasses
import html
import io
import re
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from study_cases import March, bowl, compare

import liso_jax as liso
from liso_jax.experiments import Problem, Study, _bootstrap, sphere


@pytest.fixture(scope="module")
def study():
    methods = {"quick": March(0.5), "twin": March(0.5), "slow": March(0.9)}
    problems = {name: bowl(spread=0.9, group=name[0]) for name in ("a1", "a2", "b1")}
    return compare(methods, problems, num_seeds=12)


@pytest.fixture
def plt():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")


def intervals(scores):
    return _bootstrap.estimates(scores, _bootstrap.deviations(scores, range(scores.shape[1])))


def test_on_one_problem_the_interval_is_near_students():
    scores = np.random.default_rng(0).normal(size=(1, 1, 12))
    (estimate,), expected = intervals(scores), stats.ttest_1samp(scores.ravel(), 0)
    assert estimate.error == pytest.approx(stats.sem(scores.ravel()), rel=0.05)
    assert estimate[1:3] == pytest.approx(expected.confidence_interval(), abs=0.04)


def test_intervals_cover_the_truth_with_few_seeds():
    scores = np.random.default_rng(0).normal(size=(600, 3, 4)) * [[1], [2], [0.1]]
    assert 0.92 < np.mean([each.lower < 0 < each.upper for each in intervals(scores)]) < 0.98
    scores[0], pairs = 0, np.array([(row, 0) for row in range(1, 600)])
    together = _bootstrap.differences(scores, _bootstrap.deviations(scores, range(3)), pairs)
    assert sum(not each.lower < 0 < each.upper for each in together) <= 1


def test_the_table_tells_methods_apart_only_where_they_differ(study):
    table = study.table()
    assert table.differences["quick", "twin"] == (0, 0, 0, 0)
    assert table.differences["slow", "quick"].upper < 0
    assert table.groups["a"]["slow"].mean == pytest.approx(study.scores[2, :2].mean())
    assert table.solved == {"quick": 1, "twin": 1, "slow": 0}
    rows = {line.split("|")[1].strip(): line for line in str(table).splitlines() if "|" in line}
    assert "cannot be told apart" in rows["quick - twin"]
    assert "quick is better" in rows["quick - slow"]
    assert ("twin", "slow") not in study.table(baseline="quick").differences


def test_a_long_table_shows_the_leader_and_ties_further_down():
    rates = {"a": 0.4, "b": 0.6, "c": 0.7, "d": 0.8, "twin": 0.8, "e": 0.9}
    methods = {name: March(rate) for name, rate in rates.items()}
    lines = str(compare(methods, {"p": bowl(spread=0.9)}, num_seeds=12).table()).splitlines()
    rows = {line.split("|")[1].strip(): line for line in lines if "|" in line}
    assert "cannot be told apart" in rows["d - twin"]
    assert "a is better" in rows["a - e"]
    assert "b - e" not in rows


def test_the_expected_running_time_charges_for_runs_that_miss(study):
    times = study.hits[2, 0, :, 23]
    assert 0 < np.isfinite(times).sum() < 12
    expected = np.where(np.isfinite(times), times, 30).sum() / np.isfinite(times).sum()
    assert study.table(target=10**-2.6).ert["a1"]["slow"] == pytest.approx(expected)


def test_with_no_minimum_a_difference_in_the_last_place_ranks_nothing():
    problem = Problem(lambda x: sphere(x) + 5, np.ones(2))
    records = copy.deepcopy(compare({"a": March(), "b": March()}, {"p": problem})._records)
    records.best[1] += np.spacing(np.float32(5))
    assert (Study(records).scores == 1).all()


def test_a_study_with_no_finite_value_is_shown(plt):
    study = compare({"m": March()}, {"p": Problem(lambda x: sphere(x) + np.nan, np.ones(2))})
    assert "no finite, feasible value on p" in str(study.table())
    study.plot("convergence").canvas.draw()


def test_select_takes_names_and_groups(study):
    part = study.select(methods=["slow", "quick"], problems="a")
    assert (part.methods, part.problems) == (("slow", "quick"), ("a1", "a2"))
    np.testing.assert_array_equal(part.best, study.best[[2, 0], :2])


def test_a_sweep_keyed_by_numbers_is_addressed_by_them():
    study = compare({0.1: March(), 1: March(), 10: March()}, {"p": bowl()})
    assert study.select(methods=[10, 0.1]).methods == ("10", "0.1")
    assert study.select(methods=1).methods == ("1",)
    assert all("0.1" in pair for pair in study.table(baseline=0.1).differences)


def test_the_ecdf_ends_at_the_share_of_targets_reached(study, plt):
    (panel,) = study.plot().axes
    assert [line.get_label() for line in panel.lines] == list(study.methods)
    ends = [line.get_ydata()[-1] for line in panel.lines]
    np.testing.assert_allclose(ends, np.isfinite(study.hits).mean((1, 2, 3)))
    figure, ax = plt.subplots()
    assert study.plot(ax=ax) is figure


def test_convergence_has_a_panel_a_function(study, plt, tmp_path):
    figure = study.plot("convergence")
    assert [panel.get_title() for panel in figure.axes] == ["a1", "a2", "b1"]
    below = study.best[2, 0] <= figure.axes[0].lines[2].get_ydata()
    assert np.isin(below.sum(0), (6, 7)).all()
    figure.savefig(tmp_path / "figure.pdf")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.plot("pie"), "kind must be"),
        (lambda study: study.plot(by="seed"), "by must be"),
        (lambda study: study.table(target=0.3), "target must be"),
        (lambda study: study.table(baseline="x"), "baseline must be"),
        (lambda study: study.select(methods="x"), "not among the methods"),
        (lambda study: study.export_coco("unused"), "COCO's format is for"),
    ],
)
def test_bad_arguments_are_named(study, call, message):
    with pytest.raises(ValueError, match=message):
        call(study)


def test_a_noisy_answer_is_scored_by_its_repeats_that_do_not_fail():
    def flaky(x, key):
        return jnp.where(jax.random.uniform(key) < 0.1, jnp.nan, sphere(x))

    problems = {
        name: Problem(fun, np.ones(2), stochastic=True)
        for name, fun in {"flaky": flaky, "broken": lambda x, _: sphere(x) + np.nan}.items()
    }
    best = compare({"m": liso.RandomSearch()}, problems).best
    np.testing.assert_allclose(best[0, 0, :, 0], 2)  # the start is the answer at first
    assert np.isfinite(best[0, 0]).all()
    assert (best[0, 1] == np.inf).all()


def test_a_table_of_many_methods_takes_little_memory(study):
    records = study._records.select([0, 1, 2] * 20, [0, 1, 2])
    many = Study(dataclasses.replace(records, methods=tuple(map(str, range(60)))))
    tracemalloc.start()
    try:
        table = many.table()
        assert tracemalloc.get_traced_memory()[1] < 30e6  # the pairs' resamples alone are 57 MB
    finally:
        tracemalloc.stop()
    assert table.differences["59", "57"].mean == study.table().differences["slow", "quick"].mean


MARKUP = [
    ("$HOME_$USER", "cost $5 or $10", "<b>x</b> *a*"),
    ("_a_ b_c", r"a\|b `c` \$", "[x](y) &amp; ~~z~~"),
    ("# one", "1. two", "- three"),
]


def renamed(study, names):
    """Each name is that of a method that failed, a problem and a group."""
    problems = zip(study._records.problems, names, strict=True)
    about = tuple(each._replace(name=name, group=name) for each, name in problems)
    changes = {"methods": names, "problems": about, "failures": {(n, n): n for n in names}}
    return Study(dataclasses.replace(study._records, **changes))


@pytest.mark.parametrize("names", MARKUP)
def test_names_stay_text_in_markdown(study, names):
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    text = str(renamed(study, names).table())
    page = parser.render(text)
    assert set(re.findall(r"<(\w+)", page)) == {"table", "thead", "tbody", "tr", "th", "td", "p"}
    assert not re.search(r"(?<!\\)\$", text)  # a notebook would set mathematics
    for name in names:
        assert f"<td>{name}</td>" in html.unescape(page)
        assert f"<p>{name} failed on {name}, and scores 0: {name}</p>" in html.unescape(page)


@pytest.mark.parametrize(("names", "by"), [(MARKUP[0], "group"), (MARKUP[1], "all")])
def test_names_stay_text_in_plots(study, plt, names, by):
    with plt.rc_context({"svg.fonttype": "none"}):
        renamed(study, names).plot(by=by).savefig(page := io.StringIO(), format="svg")
    shown = [html.unescape(text) for text in re.findall(r">([^<]*)</text>", page.getvalue())]
    assert [shown.count(name) for name in names] == [1 + (by == "group")] * 3
