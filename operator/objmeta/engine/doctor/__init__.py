"""Finds out what a store supports and preserves, before a policy is applied to it."""
