"""Lists a bucket side by side, between keys that the last listing has shown."""
