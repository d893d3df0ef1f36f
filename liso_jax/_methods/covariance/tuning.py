"""The constants of the rules that can be switched off, which the ablation does one at a time."""

from liso_jax._jax.structs import static, struct


@struct
class Tuning:
    """Floats may be traced, so that variants share a program. Other constants stay in place."""

    # CMA-ES
    rank_mu_boost: float = 1.5
    path_yields: float = 0.45  # how much of the control of sigma passes to a trusted surrogate
    moves_in_shape: float = 0.2  # how much the mean's other moves count in p_c
    blind_growth: float = 0.4  # of log sigma
    take_back: float = 1.0  # how much of a step that the surrogate undoes is left out of the paths
    is_orthogonal: bool = static(default=True)  # whether a small batch lies at right angles

    # The surrogate
    has_surrogate: bool = static(default=True)
    has_warps: bool = static(default=True)
    far_noise: float = 0.25  # a point's extra noise for each typical gap, or half a squared radius
    secant_weight: float = 2.0
    doubt: float = 0.3  # of an eigenvalue's typical error
    size_rate: float = 0.7
    bend: float = 0.5  # the power of the precision by which the axes shrink
    probe_trust: float = 0.02  # below it, the surrogate's minimum is not worth an evaluation
    follow: float = 1.0  # the share of the way to a probe that is the run's best point

    # Backtracking. Both are over the dimension, as is the share of the way that a batch can go.
    retreat: float = 1.5  # the share of the way back to the best point
    narrowing: float = 0.45  # of log sigma

    # Restarts
    has_restarts: bool = static(default=True)
    most_islands: int = static(default=4)
    hopeless: float = 0.1  # a run's spread of values, over how far it trails the best point
    tiny: float = 1e-3  # a sigma, in starting sigmas; and a gain, as a share of the value
    first_large_rate: float = 0.25  # then halved, as IPOP-CMA-ES doubles its population
    head_start: float = 150.0  # evaluations a coordinate for small runs, less the first run's
    small_share: float = 0.7  # batches for small runs, for each of a large run
    polish_per_dim: float = 100.0  # evaluations that the end of the budget keeps for a polish
    polish_batches: float = 20.0  # likewise, if that is more
    cooling: float = 0.2  # of log sigma in a generation, as patience runs out
    evolution_room: float = 1200.0  # evaluations a coordinate: the least that a population needs

    # Line searches
    sweep_trial: float = 10.0  # evaluations a coordinate
    interaction: float = 1e-4  # of the smaller effect: below it, coordinates act separately
    depth: float = 1e-3  # of a line's mean height: how much lower a hidden minimum is taken to be
    lopsided: float = 10.0  # a bracket with one side this much longer would close only slowly

    # Noise
    batch_share: float = 1.0  # of the batch's own weights in the step, at a learning rate of 1
    extrapolation: float = 1.0  # the share of the skew's shift that is taken out
    noise_growth: float = 4.5  # how strongly noise that grows with sigma narrows it
    outlier: float = 4.5  # half-differences from the median, beyond which the surrogate omits it
    young: float = 150.0  # batches
    leash: float = 0.7  # short of the mean's jitter in long steps, so that the answer does not lag
    travel: float = 2.25  # deviations of the path's length: beyond it the search is on its way
    rest_rate: float = 0.08  # the learning rate below which a run may be at rest

    # Constraints and whole numbers
    restoration_radius: float = 1.5  # in typical draws
    margin: float = 2.0  # how far inside an inequality a step aims, in errors of the last one
    stiff: float = 1.5  # the most curvature for a penalty, as a share of the merit's
    balance: float = 3.0  # a constraint pushes at most so many times as hard as f pulls
    frozen: float = 0.1  # of a step: a sample then leaves its cell about once in a million
