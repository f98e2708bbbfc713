"""Finds what is wrong with objects that no policy describes yet, and drafts one to mend it."""
