"""`--keys-from`: reads lists of keys in the formats that people have them in."""

from objmeta.cli.key_lists.key_list import Connect, KeyList, Unseen, columns_of

__all__ = ["Connect", "KeyList", "Unseen", "columns_of"]
