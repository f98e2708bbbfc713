"""Defines the operator's Prometheus metrics. A policy's series are removed with the policy."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.reports import to_tally
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import Report, Status

_POLICY = ("namespace", "policy")


class Metrics:
    """All the metric families of the operator, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.leader = Gauge("objmeta_leader", "1 if this replica does the work.", registry=registry)
        self.namespace_readable = Gauge(
            "objmeta_namespace_readable",
            "0 for a watched namespace that is gone, or whose policies may not be listed.",
            ("watched",),
            registry=registry,
        )
        self.pass_start = Gauge(
            "objmeta_pass_start_timestamp_seconds",
            "When this replica began the pass under way; 0 between passes.",
            _POLICY,
            registry=registry,
        )
        self.intervals = Gauge(
            "objmeta_interval_seconds",
            "The policy's interval and fullScanInterval, for alerts.",
            (*_POLICY, "field"),
            registry=registry,
        )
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
        self.notifications = Counter(
            "objmeta_notifications",
            "Notifications that reached this replica: accepted, ignored or invalid.",
            (*_POLICY, "source", "result"),
            registry=registry,
        )
        self.webhook_refusals = Counter(
            "objmeta_webhook_refusals", "Requests with a wrong path or token.", registry=registry
        )
        self.notified_objects = Counter(
            "objmeta_notified_objects",
            "Objects that were read for a notification, by outcome.",
            (*_POLICY, "outcome"),
            registry=registry,
        )
        self.notified_latency = Histogram(
            "objmeta_notification_to_verified_seconds",
            "From a notification's receipt to its object's verified correction.",
            _POLICY,
            buckets=(0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60),
            registry=registry,
        )
        self.waiting_keys = Gauge(
            "objmeta_notified_keys_waiting", "Keys not yet done with.", _POLICY, registry=registry
        )
        self.overflows = Counter(
            "objmeta_notification_overflows",
            "Times that the waiting keys gave way to a pass.",
            _POLICY,
            registry=registry,
        )
        self.stale_urls = Gauge(
            "objmeta_cdn_stale_urls",
            "Sampled URLs that a CDN serves with old values, and those whose purge is failing.",
            _POLICY,
            registry=registry,
        )

    def drop_notifications(self, namespace: str, name: str) -> None:
        """Removes one policy's series about notifications."""
        for family in (
            self.notifications,
            self.notified_objects,
            self.notified_latency,
            self.waiting_keys,
            self.overflows,
        ):
            family.remove_by_labels({"namespace": namespace, "policy": name})

    def drop(self, namespace: str, name: str) -> None:
        """Removes all the series of one policy."""
        self.drop_notifications(namespace, name)
        for family in (
            self.objects,
            self.corrections,
            self.passes,
            self.ready,
            self.pass_duration,
            self.last_success,
            self.requests,
            self.latency,
            self.pass_start,
            self.intervals,
            self.stale_urls,
        ):
            family.remove_by_labels({"namespace": namespace, "policy": name})


class PolicyMetrics:
    """Records the metrics of one policy, under its labels."""

    def __init__(self, metrics: Metrics, namespace: str, name: str) -> None:
        self._metrics = metrics
        self._labels = (namespace, name)

    def request(self, method: str, status: int, seconds: float) -> None:
        self._metrics.requests.labels(*self._labels, method, status).inc()
        self._metrics.latency.labels(*self._labels).observe(seconds)

    def restore(self, spec: Spec, status: Status) -> None:
        """Creates the policy's series from its spec and stored status.

        Otherwise they would appear only at the end of a pass, which may be a day away.
        """
        metrics = self._metrics
        labels = self._labels
        metrics.corrections.labels(*labels)
        metrics.pass_start.labels(*labels)
        for result in ("succeeded", "failed", "stopped"):
            metrics.passes.labels(*labels, result)
        for name, text in (
            ("interval", spec.interval),
            ("fullScanInterval", spec.full_scan_interval),
        ):
            metrics.intervals.labels(*labels, name).set(units.seconds(text))
        if status.objects:
            self._count(to_tally(Report(objects=status.objects)))
        ready = next((each.status for each in status.conditions if each.type == "Ready"), "Unknown")
        if ready != "Unknown":
            metrics.ready.labels(*labels).set(ready == "True")
        if ready == "True" and status.schedule and status.schedule.pass_ended_at:
            metrics.last_success.labels(*labels).set(status.schedule.pass_ended_at)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Publishes the start time of a pass for as long as the block runs."""
        start = self._metrics.pass_start.labels(*self._labels)
        start.set(time.time())
        try:
            yield
        finally:
            start.set(0)

    def corrected(self, count: int) -> None:
        self._metrics.corrections.labels(*self._labels).inc(count)

    def notified(self, source: str, result: str) -> None:
        self._metrics.notifications.labels(*self._labels, source, result).inc()

    def notified_object(self, result: Result, seconds: float | None) -> None:
        self._metrics.notified_objects.labels(*self._labels, result.outcome.value).inc()
        if result.was_written and seconds is not None:
            self._metrics.notified_latency.labels(*self._labels).observe(seconds)

    def watch_waiting(self, count: Callable[[], int]) -> None:
        """Makes each scrape call `count` for the number of waiting keys."""
        self._metrics.waiting_keys.labels(*self._labels).set_function(count)

    def stale_at_edge(self, count: int) -> None:
        self._metrics.stale_urls.labels(*self._labels).set(count)

    def overflowed(self) -> None:
        self._metrics.overflows.labels(*self._labels).inc()

    def finished(self, tally: Tally, seconds: float | None) -> None:
        """Records a complete pass. `seconds` is its duration, or None for a retry."""
        self._count(tally)
        if seconds is not None:
            self._metrics.pass_duration.labels(*self._labels).set(seconds)
        self._ended("failed" if tally.counts[Outcome.FAILED] else "succeeded")

    def retried(self, spec: Spec, status: Status) -> None:
        """Updates the series after a retry, and counts a success if no object is still failed."""
        self.restore(spec, status)
        if status.objects and not status.objects.failed:
            self._ended("succeeded")

    def stopped(self, tally: Tally) -> None:
        self._ended("stopped")

    def _count(self, tally: Tally) -> None:
        for outcome in Outcome:
            self._metrics.objects.labels(*self._labels, outcome.value).set(tally.counts[outcome])

    def _ended(self, result: str) -> None:
        metrics = self._metrics
        labels = self._labels
        metrics.passes.labels(*labels, result).inc()
        metrics.ready.labels(*labels).set(result == "succeeded")
        if result == "succeeded":
            metrics.last_success.labels(*labels).set(time.time())
