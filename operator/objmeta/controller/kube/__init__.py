"""Gives access to the Kubernetes API, as far as the operator and the CLI need it."""

from objmeta.controller.kube.client import API_RETRY, Json, Kube, KubeError, log_in

__all__ = ["API_RETRY", "Json", "Kube", "KubeError", "log_in"]
