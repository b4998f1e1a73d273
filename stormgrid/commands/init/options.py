"""What `stormgrid init` was asked for."""

from dataclasses import dataclass, field

from stormgrid.commands.init.place import PlaceOptions


@dataclass(frozen=True)
class InitOptions:
    watersheds: str | None = None
    labels: str | None = None
    map: str | None = None
    column: str | None = None
    catalog: str | None = None
    dates: str | None = None
    coefficients: str | None = None
    rainfall_mm: str | None = None
    watersheds_layer: str | None = None
    labels_layer: str | None = None
    place: PlaceOptions = field(default_factory=PlaceOptions)
