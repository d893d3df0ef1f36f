"""The engines of `CovarianceLiso` and their parts. They work in unbounded coordinates.

`choose` stacks them: a `Strategy` from `strategies`, inside any `handlers`, inside one of the
`restarts`, which `engine` hands whole batches. A constant with no source was set by experiment. To
change a rule, run its suite of `python -m benchmarks ablation` before and after.

A point z is whitened by the Gaussian's factor, and sigma is the geometric mean of its axes. A
learning rate of 1 / k acts as a population k times larger, and a generation is then k batches.
"""
