"""Trades an OpenID Connect token for keys that expire."""
