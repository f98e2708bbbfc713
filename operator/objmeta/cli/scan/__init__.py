"""Implements `objmeta scan`, which finds faults in a bucket and drafts a policy to mend them."""
