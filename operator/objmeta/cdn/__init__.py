"""Purges the caches before a bucket, and asks them what a reader gets."""
