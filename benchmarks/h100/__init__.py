"""Compiling for an H100 on a machine that has no GPU. It needs `pip install "jax[cuda13]"`.

The compiler is XLA's own, without autotuning. Nothing runs, so there are counts and no times.
"""
