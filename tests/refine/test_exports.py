"""Tables shaped like those that trackers and tuners export. The numbers are invented."""

import json

import numpy as np
import pandas as pd
import pytest

from liso_jax.refine import refine

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A column is "name" or "name:law". The parameters are those with a star.
LAYOUTS = {
    "one column looks marked": "*lr:log *dropout val_loss params_M",
    "two columns look marked": "*a params_M params_trainable:bell val_loss config_id:hex",
    "one mark among plain names": "*a *b *hp_gamma val_loss",
    "marks by hand": "*param_a *param_b odd val_loss",
    "a lone mark": "*params_k val_loss",
    "a logged size": "*a val_loss params/total:bell",
    "Hugging Face": "*learning_rate:log val_loss train/train_steps_per_second train/total_flos "
    "train/grad_norm sensitivity train/learning_rate:log",
    "Hugging Face, flat": "*max_grad_norm *warmup_ratio train_samples_per_second total_flos "
    "grad_norm eval_steps_per_second val_loss",
    "settings by section": "*model/heads:grid *train/lr:log train/kl val_loss",
    "unknown results among known ones": "*a *b val_loss youden train_acc brier",
    "an unknown result after the metric": "*a *b val_loss drift:bell",
    "an unknown result after a known one": "*a train_loss drift:bell val_loss",
    "a constant that sounds like a result": "*a eval_delay:same *w:bell val_loss",
    "a derived size": "*bits:grid val_loss shrink:thirds",
    "settings added later": "*a train_loss val_loss *heads:grid *weight_decay:log",
    "LoRA": "*rank:grid *precision:grid *a val_loss",
    "sorted names": "*a acc *b val_loss *w:bell *z",
    "Ax": "trial_index:count arm_name:name generation_method:word val_loss *a:bell *b",
    "MLflow, no prefixes": "run_id:hex artifact_uri:path val_loss *a mlflow.runName:name "
    "mlflow.source.type:word mlflow.source.git.commit:word",
    "MLflow": "run_id:hex artifact_uri:path metrics.val_loss metrics.odd *params.a "
    "params.output_dir:path params.run_name:name params.seed:count tags.stage:word",
    "labels by their look": "checkpoint:path variant:name revision:hex *a val_loss",
    "Ray Tune": "val_loss odd cur_lr *config/a config/__trial_index__:count logdir:hex",
}


def table(layout, count, seed=0):
    rng = np.random.default_rng(seed)
    laws = {
        "": lambda: rng.uniform(0.1, 0.9, count),
        "log": lambda: 10 ** rng.uniform(-5, -1, count),
        "bell": lambda: rng.normal(5, 1, count),
        "grid": lambda: rng.choice([4, 8, 16, 32], count),
        "thirds": lambda: rng.choice([1, 2, 7, 8], count) / 3,
        "same": lambda: np.zeros(count),
        "count": lambda: np.arange(count),
        "word": lambda: rng.choice(["one", "other"], count),
        "hex": lambda: [f"f{rng.bytes(8).hex()}" for _ in range(count)],
        "name": lambda: [f"calm-owl-{i}" for i in range(count)],
        "path": lambda: [f"runs/{rng.bytes(4).hex()}/artifacts" for _ in range(count)],
    }
    columns = (column.lstrip("*").partition(":") for column in layout.split())
    return pd.DataFrame({name: laws[law]() for name, _, law in columns})


def suggest(trials, metric="val_loss"):
    return refine(trials, minimize=metric, alpha=50)


@pytest.mark.parametrize(
    ("layout", "count"),
    [(name, 150) for name in LAYOUTS]
    + [(name, 8) for name in LAYOUTS if name.startswith(("MLflow", "labels", "Hugging", "one"))],
)
def test_the_parameters_are_found_and_every_other_column_is_named(layout, count):
    trials = table(LAYOUTS[layout], count)
    starred = [c[1:].partition(":")[0] for c in LAYOUTS[layout].split() if c[0] == "*"]
    suggestion = suggest(trials)
    named = [name for name in trials if repr(name) in " ".join(suggestion.notes)]
    assert [name for name in trials if name not in [*named, suggestion.metric]] == starred
    assert all(map(str.endswith, starred, suggestion.x))
    assert len(suggestion.x) == len(starred)


@pytest.mark.parametrize("count", [5, 12, 40])
def test_parameters_before_the_results_stay_whatever_their_law(count):
    for seed in range(10):
        trials = table("a b:log c:bell d:grid val_loss", count, seed)
        assert list(suggest(trials).x) == ["a", "b", "c", "d"]


def test_a_full_grid_leaves_no_room_for_another_parameter():
    grid = pd.MultiIndex.from_product([[1, 2, 4], ["x", "y", "z"]], names=["a", "b"])
    trials = grid.to_frame(index=False).join(table("odd val_loss", 9))
    assert list(suggest(trials).x) == ["a", "b"]


def test_choices_that_were_each_tried_once_are_no_labels():
    trials = table("val_loss", 4).assign(
        solver=["adam", "sgd", "lbfgs", "newton"], model=["vgg11", "vgg16", "resnet18", "resnet50"]
    )
    assert list(suggest(trials).x) == ["solver", "model"]


def test_columns_left_out_on_request_are_named(sweep):
    notes = refine(sweep, minimize="val_loss", params=["lr", "units"], alpha=1).notes
    assert notes == ("Left out as asked (2): 'optimizer', 'dropout'.",)


@pytest.mark.parametrize("prefix", ["config/", "params.", ""])
def test_constant_settings_are_counted(prefix):
    constants = {f"c{i}": "text " * 600 if i == 7 else i for i in range(200)}
    trials = pd.DataFrame(constants, range(30)).join(table("lr:log", 30)).add_prefix(prefix)
    trials = trials.reindex(range(31)).join(table("val_loss", 31))  # a parent run has no settings
    suggestion = suggest(trials)
    assert list(suggestion.x) == ["lr"]
    assert "constant (200)" in str(suggestion)
    assert len(str(suggestion)) < 1500
    assert [panel.get_xlabel()[:2] for panel in suggestion.plot().axes] == ["lr"]


def test_a_long_choice_is_whole_in_the_answer_and_short_in_the_report():
    suggestion = suggest({"prompt": ["a" * 3000, "b"] * 3, "val_loss": [0, 1] * 3})
    assert suggestion.x == {"prompt": "a" * 3000}
    assert len(str(suggestion)) < 1000


SETTINGS = [{"max_depth": d, "kind": k} for d in (2, 3, 4, None) for k in ("gini", "entropy")]
LOSSES = [8, 7, 6, 5, 4, 3, 1, 2]


def cv_results(settings, losses):
    columns = pd.DataFrame(settings, dtype=object).add_prefix("param_")
    return columns.assign(params=settings, val_loss=losses, rank_test_score=losses)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: cv_results(SETTINGS, LOSSES).to_csv(path),
        lambda path: cv_results(SETTINGS, LOSSES).to_json(path),
        lambda path: cv_results(SETTINGS, LOSSES).to_json(path, orient="records"),
        lambda path: cv_results(SETTINGS, LOSSES).to_excel(path),
        lambda path: pd.DataFrame({"config": SETTINGS, "val_loss": LOSSES}).to_csv(path),
        lambda path: pd.DataFrame(SETTINGS).assign(val_loss=LOSSES).to_csv(path, na_rep="None"),
        lambda path: pd.DataFrame(SETTINGS).assign(val_loss=LOSSES).to_json(path, orient="records"),
    ],
)
def test_none_is_a_value(tmp_path, save):
    save(tmp_path / "trials.xlsx")
    suggestion = suggest(tmp_path / "trials.xlsx")
    assert suggestion.x == {"max_depth": None, "kind": "gini"}
    assert suggestion.counts["finished"] == 8


@pytest.mark.parametrize("dropped", [[], ["params"]])
def test_none_is_a_value_of_a_lone_parameter(tmp_path, dropped):
    results = cv_results([{"max_depth": depth} for depth in (2, 3, 4, None)], [4, 3, 2, 1])
    results.drop(columns=dropped).to_csv(tmp_path / "cv.csv")
    assert suggest(tmp_path / "cv.csv").x == {"max_depth": None}


def test_an_unused_parameter_is_not_none(tmp_path):
    settings = [{"kernel": "rbf"}, {"kernel": "poly", "degree": 2}, {"kernel": "poly", "degree": 3}]
    cv_results(settings, [1, 2, 3]).to_json(tmp_path / "cv.json", orient="records")
    assert suggest(tmp_path / "cv.json").x == {"kernel": "rbf"}


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("StandardScaler()", "StandardScaler()"),
        ("PCA(n_components=3,\n    whiten=True)", "PCA(n_components=3, whiten=True)"),
        ("<function chi2 at 0x7f3a>", "function chi2"),
        ("<class 'torch.optim.SGD'>", "class 'torch.optim.SGD'"),
        ("np.str_('a')", "a"),
        (r"'a\', <b> c'", "a', <b> c"),
    ],
)
def test_objects_in_a_column_of_dicts_are_choices(tmp_path, written, read):
    cells = [f"{{'step': {step}, 'C': np.float64(0.5)}}" for step in (written, "None")] * 3
    pd.DataFrame({"params": cells, "val_loss": [1, 2] * 3}).to_csv(tmp_path / "cv.csv")
    assert suggest(tmp_path / "cv.csv").x == {"step": read}


def test_a_stray_null_is_neither_a_choice_nor_a_failure():
    trials = [{"a": a, "data": "iris", "state": "done", "val_loss": a} for a in (1, 2, 4, 8)]
    suggestion = suggest([trials[0] | {"data": None, "state": None}, *trials[1:]])
    assert (suggestion.x, suggestion.counts["finished"]) == ({"a": 1}, 4)


def test_a_logged_nan_is_a_blank():
    summaries = ["{'val_loss': nan}", "{'val_loss': 1}", "{'val_loss': 2}"]
    configs = ["{'a': 'x', 'b': 1}", "{'a': 'y', 'b': nan}", "{'a': 'z', 'b': 2}"]
    assert suggest({"summary": summaries, "config": configs}).x == {"a": "y"}


def test_keras_tuner(sweep, clean, tmp_path):
    trials = [
        {
            "trial_id": f"{i:04d}",
            "hyperparameters": {
                "space": [{"class_name": "Float"}] * (1 + i % 2),
                "values": {**values, "tuner/epochs": 2 + i % 3, "tuner/bracket": i % 2},
            },
            "score": loss,
            "best_step": i % 7,
            "status": "COMPLETED",
            "message": None,
        }
        for i, (loss, values) in enumerate(
            zip(sweep.pop("val_loss"), sweep.to_dict("records"), strict=True)
        )
    ]
    (tmp_path / "trials.json").write_text("".join(map(json.dumps, trials)))  # cat */trial.json
    assert refine(tmp_path / "trials.json", minimize="score").x == clean.x
