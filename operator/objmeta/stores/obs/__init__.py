"""Huawei OBS, and the Open Telekom Cloud's."""
