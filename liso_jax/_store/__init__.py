"""Stored files: how they are written, recognised and read."""
