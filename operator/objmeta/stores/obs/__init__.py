"""This package is the store for Huawei OBS, including the Open Telekom Cloud's."""
