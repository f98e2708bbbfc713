"""HTTP for every store: exact bytes, bounded replies, no redirects, guarded addresses."""
