"""Saved plans: the changes that `plan` showed, for an `apply` that makes those and no others."""
