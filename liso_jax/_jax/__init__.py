"""Pytrees, and every use of an unstable interface of JAX."""
