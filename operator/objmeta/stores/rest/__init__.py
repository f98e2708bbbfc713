"""This package holds what OBS and S3 have in common: addressing, listing, tags and errors."""
