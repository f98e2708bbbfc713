"""Emulates Huawei OBS in memory, over real HTTP, for the demo and the tests."""

from objmeta.sandbox.obs.auth import ACCESS_KEY, SECRET_KEY, Account
from objmeta.sandbox.obs.emulator import Exchange, Intercept, ObsEmulator
from objmeta.sandbox.obs.model import EmulatedBucket, StoredObject
from objmeta.sandbox.obs.model import EmulatedBucket as Bucket
from objmeta.sandbox.obs.quirks import Quirks

__all__ = [
    "ACCESS_KEY",
    "SECRET_KEY",
    "Account",
    "Bucket",
    "EmulatedBucket",
    "Exchange",
    "Intercept",
    "ObsEmulator",
    "Quirks",
    "StoredObject",
]
