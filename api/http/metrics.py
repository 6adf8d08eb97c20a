"""Prometheus metrics. The book's are read when they are asked for, so every server reports the same."""

from collections import Counter
from collections.abc import Iterator
from datetime import timedelta

from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from api.nightly.settings import ServiceSettings, read_settings
from api.service import Service
from ledger.errors import RefusedError
from reconcile.detection.findings.types import Severity
from reconcile.runs.daily_runs import current_runs, last_finished_day

_LOOK_BACK = timedelta(days=31)


class Metrics(Collector):
    """Times each request, and reports the state of the book and of the nightly job."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._registry = CollectorRegistry()
        self._requests = Histogram(
            "gaugebook_request_seconds", "Time to answer.", ["route", "status"], registry=self._registry
        )
        self._registry.register(self)

    def observe(self, route: str, status: int, took_s: float) -> None:
        """Count one answered request, with the seconds that it took."""
        self._requests.labels(route, status).observe(took_s)

    def text(self) -> bytes:
        """Return all the metrics in Prometheus's text format."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Yield the gauges: the ledger's position, how far the runs are behind, open findings, and the last night."""
        service, snapshot = self._service, self._service.book.at()
        yield GaugeMetricFamily("gaugebook_ledger_position", "Events in the ledger.", snapshot.position)
        try:
            settings, is_valid = read_settings(service.book.folder), True
        except RefusedError:
            # The nightly job has stopped too, so this is when the metrics are most needed.
            settings, is_valid = ServiceSettings(), False
        yield GaugeMetricFamily("gaugebook_settings_valid", "0 while service.toml is refused.", is_valid)
        finished = last_finished_day(snapshot, service.clock(), settings.wait_us)
        run_days = [run.day for run in current_runs(snapshot, finished - _LOOK_BACK, finished)]
        behind = (finished - max(run_days, default=finished - _LOOK_BACK)).days
        yield GaugeMetricFamily(
            "gaugebook_days_behind", "Finished days since the last run, up to 31.", behind
        )
        counts = Counter(row.severity for row in service.findings(snapshot) if row.status == "open")
        findings = GaugeMetricFamily(
            "gaugebook_open_findings", "Findings that nobody has answered.", labels=["severity"]
        )
        for severity in Severity:
            findings.add_metric([severity.value], counts[severity])
        yield findings
        if service.last_night:
            woke, outcome = service.last_night
            yield GaugeMetricFamily(
                "gaugebook_nightly_woke_seconds", "When this server's job last woke.", woke.timestamp()
            )
            yield GaugeMetricFamily(
                "gaugebook_nightly_failures", "Steps that failed then.", len(outcome.failures)
            )
            yield GaugeMetricFamily(
                "gaugebook_unsent_messages", "Mail and webhooks still to go.", outcome.unsent
            )
