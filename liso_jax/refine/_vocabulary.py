"""What columns and rows tend to be called."""

import re

SEARCH_COLUMN = re.compile(r"(rank|split0)_test_.+|datetime_start")  # scikit-learn's, Optuna's
LOGGED = re.compile(r"(train|training|charts|losses|rollout|time|system|gradients|perf)/(.+)")
INTERNAL = re.compile(r"(?i)_.*|tuner/.*|space|(.*[\W_])?(seed|random.state|(run|trial).id)")

# What a row of summaries is called.
TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|mean|average):?")
STATISTIC = re.compile(
    r"(?i)((grand |sub|overall )?(totals?|sum|mean|average|avg)|median|count|best|worst"
    r"|m(in|ax)(imum)?|var(iance)?|sem?|sd|std"
    r"|(std?|standard)[. _]*(dev(iation)?|err(or)?)(\.[sp])?)\.?:?"
)

# The patterns below are for a name's words, joined by spaces.
BOOKKEEPING = re.compile(
    r"unnamed \d+|level \d|(.* )?(id|uuid|idx|index|seed|hash|ur[il]|path|dir|logdir|commit)"
    r"|random state|(.* )?(trial|run|exp|experiment|job|arm|sweep) (no|nr|num|number|name)"
    r"|(trial|run|exp|experiment|job|row|config|sweep|fold)( (no|nr|num|number|name|file))?"
    r"|no|nr|number|name|notes?|comments?|remarks?|description|tags?|user|author|agent|group"
    r"|job type|state|status|done|host|hostname|pid|node ip|epoch|iter|iteration|step|message"
    r"|(global|best|last|final|stopped|trainer global) (step|epoch|iter|iteration)"
    r"|training iteration|epochs (run|trained|completed)|iterations since restore"
    r"|(mlflow|tags|tuner) .*|source (name|type)|generation (method|node)"
)
TIME = re.compile(
    r"(.* )?(time|runtime|walltime|duration|elapsed|timestamp|date|datetime|created|updated"
    r"|started|finished|latency|seconds|per second|secs?|minutes|hours|ms)"
    r"( (s|m|h|min|total|taken|spent|at|start|end|complete|per|this|since)( .*)?)?"
)
SIZE_OR_LABEL = re.compile(r"params [mkb]|\w+ (millions?|count|size|total|trainable|id|name|file)")
MEASURE = re.compile(
    r"\b(loss|acc|accuracy|score|error|err|f1|auc|auroc|auprc|r2|r?mse|mae|mape|nll|logloss|flop?s"
    r"|precision|recall|reward|return|bleu|rouge\w*|perplexity|ppl|iou|miou|dice|wer|cer|ndcg|mrr"
    r"|psnr|ssim|fid|mcc|kappa|throughput|memory|mem|mb|gb|objective|metric|result|fitness"
    r"|sensitivity|specificity|(?<!max )(?<!clip )grad norm|param(eter)?s)\b"
)
RESULT = re.compile(
    rf"(.* )?{MEASURE.pattern}"
    r"( (\d+|[mkb]|mean|avg|std|min|max|best|final|last|train|val|valid|test|macro|micro|pct"
    r"|epoch|count|total))*|values?( \d+)?|rank|cost|top ?[15]|param (count|norm)|(n|num) param"
    r"|(val|valid|validation|test|eval|summary|metrics|std|rank|user attrs|system attrs) .*"
)
NO_RESULT = re.compile(r".* (size|split|fraction|ratio|rate|freq|interval|every|steps|weight)")
RESULT_OR_SETTING = re.compile(r"rank|cost|precision|kappa|memory|sensitivity")
SETTING = re.compile(
    r"(?!(final|best|last|cur|current|actual|effective|mean|avg|gpu) )(.* )?"
    r"(lr|learning rate|dropout( rate)?|decay|momentum|batch size|epochs|layers|units|depth|width"
    r"|alpha|beta|gamma|lambda|eps|epsilon|temperature|coef|optimizer|activation|model|kernel)"
    r" ?\d*|x ?\d*"
)
