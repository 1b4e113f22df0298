"""What the report knows of a site and its points, besides their records."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

from flickerd.config.schema import Limits, PointDetails, SiteDetails
from flickerd.measure.in_force import in_force
from flickerd.measure.settings import MeterSettings
from flickerd.store.seal import Seal


@dataclass(frozen=True)
class PointInfo:
    """Limits and details are today's. The settings of a store's records come from its events."""

    limits: Limits = field(default_factory=Limits)
    details: PointDetails = field(default_factory=PointDetails)
    # Settings as `in_force` gives them: those that an analysis used, and the configuration's.
    used: Mapping[str, Any] | None = None
    today: Mapping[str, Any] | None = None
    # Label → text, shown with the settings.
    notes: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: MeterSettings, notes: Mapping[str, str] | None = None) -> "PointInfo":
        return cls(settings.limits, used=in_force(settings), notes=notes or {})


@dataclass(frozen=True)
class StoreFacts:
    """What is known of a store once its records have been read."""

    seals: Mapping[str, Seal] = field(default_factory=dict)
    # By point: why records are missing that the store should have had.
    omissions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # The points that it has and the configuration lacks.
    other_points: Sequence[str] = ()


@dataclass(frozen=True)
class SiteInfo:
    name: str
    zone: tzinfo = UTC
    details: SiteDetails = field(default_factory=SiteDetails)
    raw_directory: Path | None = None
    store_facts: Callable[[], StoreFacts] = StoreFacts
