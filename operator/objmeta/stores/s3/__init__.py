"""This package is the store for Amazon S3, and for the servers that speak its API."""
