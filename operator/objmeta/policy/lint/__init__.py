"""Finds what is valid in a policy, but almost surely not meant. Start at `warnings.py`."""
