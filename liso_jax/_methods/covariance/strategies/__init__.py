"""The searches that a run can be. Each goes from a batch to the next Gaussian."""
