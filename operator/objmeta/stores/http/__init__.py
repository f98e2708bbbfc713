"""This package is the HTTP client of every store.

It passes bytes unchanged, bounds the size of replies, follows no redirects, and checks each address
before it connects.
"""
