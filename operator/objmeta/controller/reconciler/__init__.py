"""Keeps one policy's objects as declared, and its status true."""

from objmeta.controller.reconciler.loop import Ending, Reconciler, log

__all__ = ["Ending", "Reconciler", "log"]
