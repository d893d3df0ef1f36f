"""optimistix's Levenberg-Marquardt, which takes derivatives."""

import optimistix


def levenberg_marquardt(residuals, x0, data):
    """The answer, and the steps that it took."""
    solver = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-6)
    found = optimistix.least_squares(residuals, solver, x0, data, throw=False)
    return found.value, found.stats["num_steps"]
