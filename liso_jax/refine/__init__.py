"""A better configuration from a sweep that has already run. Needs the `refine` extra.

Where the parameters are:

- Optuna's `trials_dataframe()`: `params_*`. scikit-learn's `cv_results_`: `param_*`, or the dicts
  in `params`. Ray Tune: `config/*`. MLflow: `params.*`. Keras Tuner's `trial.json` files, joined:
  `hyperparameters.values.*`. Weights & Biases: the config columns, or the dicts in `config`.
- In any other table they are what is left without constants, labels, row numbers, seeds, ids,
  times, the usual names of results, and numbers that look measured and follow a result or track the
  metric. Set numbers are round, evenly spaced, or spread evenly over a linear or a log range.

Files:

- The content decides the format: CSV with commas, semicolons, tabs or bars, JSON Lines, a JSON
  list, pandas' `to_json` with column names, or xlsx. A large table that is over 95% blank is
  refused. `charset_normalizer` guesses an encoding other than UTF-8.
- Numbers may have decimal commas, thousands separators and percent signs. `(1.5)` and `1.5-` are
  negative, but `(64,64)` is a choice. A spreadsheet's error, such as `#N/A`, is a blank. Other text
  among a parameter's numbers is a choice, with a note.
- Names match in any letter case and punctuation. Titles, a row of units and summary rows such as
  `Mean` are left out. A further header names the columns below it. A quote that would swallow rows
  is refused.

Trials:

- Of a log with a row for each `epoch`, `step` or `iteration`, each trial's last counts. Of a
  successive-halving search only the last round does. Repeats of one configuration count once, at
  their mean loss.
- A `state` or `status` column marks the trials that did not finish, and so does a metric that is
  blank, infinite or a word.
- A checkpoint's trials that violate a constraint by over 1e-4 count as failed. The suggestion is
  not held to the constraints, and a warning says so.

Parameters:

- A positive one is log-scaled if its logarithms are the more evenly spread, and an integer if all
  its values are whole.
- Text, booleans, a number with two values, and a grid such as 0, 1e-4, 1e-3 are choices. Where
  numbers mix with words, as in `gamma="scale"`, "a number" is one of the choices. Spellings that
  differ only in letter case, Unicode form or spacing are one choice.
- None is a value where the file tells it from an unused parameter: in a column of dicts, as JSON's
  `null`, as `None` among numbers, or as a blank in the only parameter. Other blanks mean unused,
  and the suggestion then leaves that parameter out.
"""

from liso_jax._extras import require as _require

_require("pandas", "refine")

from liso_jax.refine._refine import refine  # noqa: E402
from liso_jax.refine._suggestion import Suggestion  # noqa: E402

__all__ = ["Suggestion", "refine"]
