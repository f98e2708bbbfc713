"""Provides stand-ins for OBS and the Kubernetes API, for the demo and the tests only."""
