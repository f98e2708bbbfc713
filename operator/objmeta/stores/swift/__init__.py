"""This package is the store for OpenStack Swift."""
