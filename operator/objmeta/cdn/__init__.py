"""Purges the CDNs in front of a bucket, and checks what they then serve to a reader."""
