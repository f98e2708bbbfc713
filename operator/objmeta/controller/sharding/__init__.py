"""Runs a full pass as a Kubernetes Job, with a shard of the keys for each pod.

The operator's side is `job_pass`, `client` and `manifest`. A pod's side is `pod`, which imports
nothing of Kubernetes. `order` has what the two send each other.
"""
