"""Finds out what a store keeps, before a policy is let loose on it."""
