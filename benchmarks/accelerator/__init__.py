"""The cases of `python -m benchmarks accelerator`: answers to check, and runs to time."""
