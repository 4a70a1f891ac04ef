"""Prometheus metrics. Every name gets the prefix `downrange_`.

Count as things happen with `counter` and `gauge`, at a module's top. For a figure that has to be
looked up, give `Service.measure` a function: it runs when the metrics are asked for.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from prometheus_client import (
    REGISTRY,
    Counter,
    Gauge,
    Histogram,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from downrange_runtime.logs import get_logger

PREFIX = "downrange"
LOOK_UP_S = 3
Reading: TypeAlias = float | Mapping[str, float] | Mapping[int, float]

log = get_logger(__name__)
disable_created_metrics()  # type: ignore[no-untyped-call]


def counter(name: str, meaning: str, *labels: str) -> Counter:
    """It is served as `downrange_NAME_total`."""
    return Counter(name, meaning, labels, namespace=PREFIX)


def gauge(name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(name, meaning, labels, namespace=PREFIX)


def seconds(name: str, meaning: str, *labels: str) -> Histogram:
    buckets = 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60
    return Histogram(name, meaning, labels, namespace=PREFIX, unit="seconds", buckets=buckets)


TASK_FAILURES = counter("task_failures", "Steps of periodic work that failed.", "task")


@dataclass(frozen=True, slots=True)
class Measure:
    name: str
    meaning: str
    read: Callable[[], Awaitable[Reading]]
    label: str = ""
    """With a label, `read` gives a figure for each of its values."""
    only_rises: bool = False

    async def take(self) -> Metric:
        """If the reading fails, the metric has no value: a stale one would hide the trouble."""
        labels = [self.label] if self.label else []
        kind = CounterMetricFamily if self.only_rises else GaugeMetricFamily
        family = kind(f"{PREFIX}_{self.name}", self.meaning, labels=labels)
        try:
            async with asyncio.timeout(LOOK_UP_S):
                reading = await self.read()
        except Exception as error:
            log.debug("metric_unavailable", metric=self.name, cause=repr(error)[:200])
            return family
        if isinstance(reading, Mapping):
            for key, value in reading.items():
                family.add_metric([str(key)], value)
        else:
            family.add_metric([], reading)
        return family


@dataclass(frozen=True, slots=True)
class _Taken:
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return [*REGISTRY.collect(), *self.families]


async def exposition(measures: Iterable[Measure]) -> bytes:
    return generate_latest(_Taken(await asyncio.gather(*(each.take() for each in measures))))
