"""Wrappers that make any strategy honour constraints and whole numbers."""
