"""What carries a run out: the runners, the monitor, the verdict and the result."""
