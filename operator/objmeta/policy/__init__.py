"""Defines policies and what they ask of an object. Nothing here talks to a network."""
