"""Finds a policy's credentials in the cluster."""

from objmeta.controller.credentials.lookup import (
    credentials_of,
    credentials_of_cdn,
    version_of_access,
)

__all__ = ["credentials_of", "credentials_of_cdn", "version_of_access"]
