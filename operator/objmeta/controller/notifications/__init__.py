"""Receives a store's notifications, by webhook or queue, and hands on the keys that they name."""
