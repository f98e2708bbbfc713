"""This package trades an OpenID Connect token for temporary keys."""
