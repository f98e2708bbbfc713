"""Warnings: what is valid in a policy, and almost surely not meant. Start at `warnings.py`."""
