"""The last phase of a fit: it measures the Jacobian, for the errors and for the verdict."""
