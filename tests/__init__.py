"""A package, so that no dependency's stray `tests` takes its place."""
