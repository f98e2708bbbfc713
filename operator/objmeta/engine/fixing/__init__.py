"""Takes one object from its first read to its outcome."""
