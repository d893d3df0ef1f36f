"""`refine` against the best trial, the mean of the best d trials and the plain Laplace average.

    python -m benchmarks refine [functions] [smooth] [tuning] [--repeats N]

None of the tuning tasks, and none of these seeds, was used to choose `refine`'s constants.

A figure is the median true gap at the suggestion over the best trial's, with wins, ties and losses.
`tuning` scores the suggestions on fresh folds.
"""

import argparse
import functools
import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import sklearn
from scipy import stats
from sklearn import datasets, kernel_ridge, linear_model, neural_network, svm, tree
from sklearn.model_selection import KFold, ParameterSampler
from sklearn.preprocessing import StandardScaler

import liso_jax as liso
from liso_jax import experiments
from liso_jax.refine import refine

SEED = 2026
TINY = ["--repeats 1 --trials 30"]
RIVALS = ("refine", "mean of best d", "plain average")


def rival_points(points, values):
    """The mean of the best d points, and the Laplace average at the automatic temperature."""
    best = np.argsort(values, kind="stable")[: points.shape[1]]
    spare = 1000 - len(values)  # failed trials weigh nothing, and one shape compiles once
    padded = (
        np.pad(points, ((0, spare), (0, 0))),
        np.pad(values, (0, spare), constant_values=np.nan),
    )
    return points[best].mean(0), liso.laplace_average(*padded).x


def record(differences):
    """Wins, ties and losses."""
    ties = np.abs(differences) <= 1e-12
    return f"{(~ties & (differences < 0)).sum()}/{ties.sum()}/{(~ties & (differences > 0)).sum()}"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def paper_function(name):
    batched = jax.jit(jax.vmap(getattr(experiments, name)))

    def function(x):
        with jax.enable_x64(True):
            return np.asarray(batched(np.pad(x, ((0, 1000 - len(x)), (0, 0)))))[: len(x)]

    return function


def ellipsoid(x):
    rotation = stats.ortho_group.rvs(x.shape[1], random_state=SEED)
    return (x @ rotation) ** 2 @ np.logspace(0, 2, x.shape[1])


def rosenbrock(x):
    x = x + 1
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


SMOOTH = {
    "sphere": lambda x: (x**2).sum(1),
    "sphere, optimum on an edge": lambda x: (x**2).sum(1),
    "sphere, half the parameters idle": lambda x: (x[:, ::2] ** 2).sum(1),
    "rotated ellipsoid": ellipsoid,
    "skewed, `exp(x) - x - 1`": lambda x: (np.expm1(x) - x).sum(1),
    "saturating, `log(1 + x²)`": lambda x: np.log1p(x**2).sum(1),
    "Rosenbrock": rosenbrock,
}


def gap_ratios(function, dim, count, repeats, on_edge=False):
    """For each sweep and rival, its gap over the best trial's. Every optimum is 0, at 0."""
    rng = np.random.default_rng([SEED, dim, count])
    ratios = []
    for _ in range(repeats):
        lower = rng.uniform(-3, -1, dim)
        lower[0] *= not on_edge
        points = lower + 4 * rng.random((count, dim))
        values = function(points)
        sweep = pd.DataFrame(points).add_prefix("x").assign(loss=values)
        suggested = list(refine(sweep, minimize="loss").x.values())
        ratios.append(function(np.array([suggested, *rival_points(points, values)])) / values.min())
    return np.array(ratios)


def ratio_cells(ratios):
    return [f"{np.median(column):.3f} ({record(column - 1)})" for column in ratios.T]


def functions(repeats, counts=(50, 400, 1000)):
    print_header("function", "trials", *RIVALS)
    for name in ("sphere", "rastrigin", "ackley"):
        function = paper_function(name)
        for count in counts:
            ratios = [gap_ratios(function, dim, count, repeats) for dim in (2, 4, 8)]
            print_row(name, count, *ratio_cells(np.vstack(ratios)))


def smooth(repeats, counts=(400,)):
    print_header("function", "refine, d = 3", "d = 5", "d = 10", *(f"{r}, all" for r in RIVALS))
    for (name, function), count in itertools.product(SMOOTH.items(), counts):
        ratios = [gap_ratios(function, dim, count, repeats, "edge" in name) for dim in (3, 5, 10)]
        medians = (f"{np.median(part[:, 0]):.3f}" for part in ratios)
        print_row(name, *medians, *ratio_cells(np.vstack(ratios)))


def squared_error(model, x, y):
    return np.mean((model.predict(x) - y) ** 2) / 1000


def error_rate(model, x, y):
    return np.mean(model.predict(x) != y)


def log_loss(model, x, y):
    chances = model.predict_proba(x)[np.arange(len(y)), y]
    return -np.log(np.clip(chances, 1e-15, None)).mean()


# name: data, rows, model, search space, loss
TASKS = {
    "kernel ridge, diabetes": (
        datasets.load_diabetes,
        300,
        kernel_ridge.KernelRidge,
        {
            "kernel": ["rbf", "laplacian"],
            "alpha": stats.loguniform(1e-4, 1e2),
            "gamma": stats.loguniform(1e-4, 1e1),
        },
        squared_error,
    ),
    "tree, diabetes": (
        datasets.load_diabetes,
        442,
        functools.partial(tree.DecisionTreeRegressor, random_state=0),
        {
            "max_depth": stats.randint(1, 13),
            "min_samples_leaf": stats.randint(1, 61),
            "max_features": stats.uniform(0.1, 0.9),
            "ccp_alpha": stats.loguniform(1e-1, 1e3),
        },
        squared_error,
    ),
    "SGD, breast cancer": (
        datasets.load_breast_cancer,
        569,
        functools.partial(
            linear_model.SGDClassifier,
            loss="log_loss",
            penalty="elasticnet",
            learning_rate="constant",
            max_iter=10,
            tol=None,
            random_state=0,
        ),
        {
            "alpha": stats.loguniform(1e-6, 1),
            "eta0": stats.loguniform(1e-4, 1),
            "l1_ratio": stats.uniform(0, 1),
        },
        log_loss,
    ),
    "MLP, wine": (
        datasets.load_wine,
        178,
        functools.partial(neural_network.MLPClassifier, solver="sgd", max_iter=12, random_state=0),
        {
            "learning_rate_init": stats.loguniform(1e-3, 1e1),
            "alpha": stats.loguniform(1e-4, 1e1),
            "momentum": stats.uniform(0, 0.99),
            "hidden_layer_sizes": stats.randint(4, 65),
        },
        log_loss,
    ),
    "SVC, digits": (
        datasets.load_digits,
        300,
        svm.SVC,
        {"C": stats.loguniform(1e-2, 1e3), "gamma": stats.loguniform(1e-5, 1)},
        error_rate,
    ),
}


def cross_validation(load, rows, model, loss):
    """The loss of a configuration on the two folds of one shuffle of the data."""
    x, y = load(return_X_y=True)

    @functools.cache
    def folds(shuffle):
        splits = KFold(2, shuffle=True, random_state=shuffle).split(x[:rows])
        scalers = [(StandardScaler().fit(x[train]), train, test) for train, test in splits]
        return [(s.transform(x[a]), y[a], s.transform(x[b]), y[b]) for s, a, b in scalers]

    def evaluate(config, shuffle):
        return np.mean([loss(model(**config).fit(*f[:2]), *f[2:]) for f in folds(shuffle)])

    return evaluate


def rival_configs(sweep, space):
    """The rivals, given the true scales, within the best trial's choices."""
    choices = {n: sweep[n][sweep.loss.idxmin()] for n in space if isinstance(space[n], list)}
    for name, choice in choices.items():
        sweep = sweep[sweep[name] == choice]
    families = {name: space[name].dist.name for name in space if name not in choices}
    columns = [np.log(sweep[n]) if f == "loguniform" else sweep[n] for n, f in families.items()]
    back = {"loguniform": np.exp, "randint": round, "uniform": float}
    return [
        choices | {n: back[f](v) for (n, f), v in zip(families.items(), point, strict=True)}
        for point in rival_points(np.column_stack(columns), sweep.loss.to_numpy())
    ]


def tuning_losses(evaluate, space, pool, count, repeats):
    """Axes: sweep; the best trial, then the rivals; the sweep's own folds, then fresh ones."""
    losses = []
    for repeat in range(repeats):
        sweep = pool.sample(count, random_state=SEED + repeat)
        suggestion = refine(sweep, minimize="loss")
        configs = [suggestion.best_x, suggestion.x, *rival_configs(sweep, space)]
        fresh = range(1 + 3 * repeat, 4 + 3 * repeat)
        own = [suggestion.best_value, evaluate(suggestion.x, 0), np.nan, np.nan]
        losses.append(np.c_[own, [np.mean([evaluate(c, s) for s in fresh]) for c in configs]])
    return np.array(losses)


def tuning(repeats, counts=(50, 200, 1000)):
    print_header("task", "trials", "refine, own folds", *(f"{r}, fresh folds" for r in RIVALS))
    everything = []

    def cells(losses):
        changes = losses[:, 1:] / losses[:, :1] - 1
        columns = [changes[:, 0, 0], *changes[:, :, 1].T]
        return [f"{np.median(column):+.1%} ({record(column)})" for column in columns]

    for name, (load, rows, model, space, loss) in TASKS.items():
        evaluate = cross_validation(load, rows, model, loss)
        configs = list(ParameterSampler(space, 3 * max(counts) // 2, random_state=SEED))
        pool = pd.DataFrame(configs).assign(loss=[evaluate(config, 0) for config in configs])
        for count in counts:
            everything.append(tuning_losses(evaluate, space, pool, count, repeats))
            print_row(name, count, *cells(everything[-1]))
    print_row("all", "", *cells(np.vstack(everything)))


def main():
    parts = {part.__name__: part for part in (functions, smooth, tuning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--trials", type=int, nargs="+", help="of a sweep, at most 1,000")
    options = parser.parse_args()
    counts = {"counts": options.trials} if options.trials else {}
    warnings.simplefilter("ignore")  # few trials, several basins and short training are intended
    sklearn.set_config(assume_finite=True, skip_parameter_validation=True)
    for part in options.parts:
        parts[part](options.repeats, **counts)
