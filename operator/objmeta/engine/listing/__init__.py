"""Finds the keys of a pass: by listing the bucket, or from a list that names them."""

from objmeta.engine.listing.paging import LAST_CHARACTER, glance, pages

__all__ = ["LAST_CHARACTER", "glance", "pages"]
