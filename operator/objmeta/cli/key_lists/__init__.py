"""Reads the list of keys that --keys-from names, in whichever common format it has."""

from objmeta.cli.key_lists.key_list import Connect, KeyList, Unseen, columns_of

__all__ = ["Connect", "KeyList", "Unseen", "columns_of"]
