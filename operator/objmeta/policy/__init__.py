"""Policies and what they ask of an object. Pure: nothing here talks to a network."""
