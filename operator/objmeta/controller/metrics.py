"""Prometheus metrics. A policy's series go when it goes."""

import time

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from objmeta.engine.outcomes import Outcome, Tally

_POLICY = ("namespace", "policy")


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.leader = Gauge("objmeta_leader", "1 if this replica does the work.", registry=registry)
        self.objects = Gauge(
            "objmeta_objects",
            "Objects of the last complete pass, by outcome.",
            (*_POLICY, "outcome"),
            registry=registry,
        )
        self.corrections = Counter(
            "objmeta_corrections", "Objects changed and verified.", _POLICY, registry=registry
        )
        self.passes = Counter(
            "objmeta_passes", "Passes, by result.", (*_POLICY, "result"), registry=registry
        )
        self.ready = Gauge(
            "objmeta_ready",
            "1 if the last pass ended with nothing failed.",
            _POLICY,
            registry=registry,
        )
        self.pass_duration = Gauge(
            "objmeta_pass_duration_seconds",
            "Length of the last complete pass.",
            _POLICY,
            registry=registry,
        )
        self.last_success = Gauge(
            "objmeta_last_success_timestamp_seconds",
            "When a pass last ended with nothing failed.",
            _POLICY,
            registry=registry,
        )
        self.requests = Counter(
            "objmeta_requests",
            "Requests to the store. Code 0 got no reply.",
            (*_POLICY, "method", "code"),
            registry=registry,
        )
        self.latency = Histogram(
            "objmeta_request_duration_seconds",
            "Latency of requests to the store.",
            _POLICY,
            buckets=(0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30),
            registry=registry,
        )

    def drop(self, namespace: str, name: str) -> None:
        for family in (
            *(self.objects, self.corrections, self.passes, self.ready),
            *(self.pass_duration, self.last_success, self.requests, self.latency),
        ):
            family.remove_by_labels({"namespace": namespace, "policy": name})


class PolicyMetrics:
    def __init__(self, metrics: Metrics, namespace: str, name: str) -> None:
        self._metrics = metrics
        self._labels = (namespace, name)

    def request(self, method: str, status: int, seconds: float) -> None:
        self._metrics.requests.labels(*self._labels, method, status).inc()
        self._metrics.latency.labels(*self._labels).observe(seconds)

    def finished(self, tally: Tally, seconds: float) -> None:
        for outcome in Outcome:
            self._metrics.objects.labels(*self._labels, outcome.value).set(tally.counts[outcome])
        self._metrics.pass_duration.labels(*self._labels).set(seconds)
        self._ended(tally, "failed" if tally.counts[Outcome.FAILED] else "succeeded")

    def stopped(self, tally: Tally) -> None:
        self._ended(tally, "stopped")

    def _ended(self, tally: Tally, result: str) -> None:
        metrics, labels = self._metrics, self._labels
        metrics.corrections.labels(*labels).inc(tally.counts[Outcome.CORRECTED])
        metrics.passes.labels(*labels, result).inc()
        metrics.ready.labels(*labels).set(result == "succeeded")
        if result == "succeeded":
            metrics.last_success.labels(*labels).set(time.time())
