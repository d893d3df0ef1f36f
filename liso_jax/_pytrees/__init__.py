"""Plumbing that lets settings, functions and state pass through `jit`."""
