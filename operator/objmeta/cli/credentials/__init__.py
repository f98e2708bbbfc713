"""Finds the credentials that the other tools in the same shell would use."""
