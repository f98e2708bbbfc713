"""Saves the changes that `plan` showed, so that `apply` can make those and no others."""
