"""Keeps the metadata of a bucket's objects as declared."""

__version__ = "0.4.0"
