"""Defines the parts of a spec. Docstrings here become the text of `kubectl explain`."""
