"""Every key of the configuration. docs/configuration.md explains them."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from .. import units
from ..operators.correlation import Kernel
from ..solver.settings import Settings
from ..validation import Count, Number, Positive, Section, lower_case
from .values import Days, FilePath, Files, Instant, Source, Units

MOST_STEPS = 1_000_000


class GridSection(Section):
    cells: FilePath | None = None
    shape: tuple[Count, Count] | None = None
    decimal: Literal[".", ","] | None = None


def _step(text: Any) -> tuple[int, str]:
    """A whole number of seconds or of calendar months."""
    quantity = units.split_quantity(text) if isinstance(text, str) else None
    if quantity and quantity[1].lower() in ("month", "months", "year", "years", "yr"):
        count, kind = quantity[0] * (1 if quantity[1].lower().startswith("m") else 12), "M"
    else:
        count, kind = units.magnitude(text, "s"), "s"
    if not 1 <= count < 1e10 or abs(count - round(count)) > 1e-6:
        raise ValueError("it must be a whole number of seconds or of months")
    return round(count), kind


class TimeSection(Section):
    start: Instant | None = None
    step: Annotated[tuple[int, str], BeforeValidator(_step)] | None = None
    steps: Annotated[Count, Field(le=MOST_STEPS)] | None = None


class TransportSection(Section):
    format: Annotated[Literal["matrix", "slices", "blocks", "name"], lower_case]
    files: Files
    variable: str | None = None
    units: Units | None = None

    @property
    def is_matrix(self) -> bool:
        """Whether the files hold bare matrices, with no grid, times or sites."""
        return self.format in ("matrix", "slices", "blocks")


class ObservationsSection(Section):
    files: Files
    variable: str | None = None
    units: Units | None = None
    sigma: Positive | None = None
    background: Number = 0.0
    decimal: Literal[".", ","] | None = None
    date_order: Annotated[Literal["dmy", "mdy"] | None, lower_case] = None


class _Correlation(Section):
    kernel: Annotated[Literal["spherical", "exponential", "gaussian", "matern"], lower_case] = (
        "exponential"
    )
    length: float
    nu: Positive | None = None

    def as_kernel(self) -> Kernel:
        return Kernel(self.kernel, self.length, self.nu)

    @model_validator(mode="after")
    def _is_a_kernel(self) -> "_Correlation":
        self.as_kernel()
        return self


class SpaceCorrelation(_Correlation):
    length: Positive
    in_km: bool = Field(default=False, exclude=True, alias="_in_km")
    box: tuple[Number, Number, Number, Number] | None = None

    @model_validator(mode="before")
    @classmethod
    def _distance_or_fraction(cls, data: Any) -> Any:
        """A length with units is a distance; a bare one is a fraction of the unit square."""
        if isinstance(data, dict) and isinstance(data.get("length"), str):
            try:
                return data | {"length": units.magnitude(data["length"], "km"), "_in_km": True}
            except ValueError as error:
                raise ValueError(f"length = '{data['length']}' cannot be used: {error}") from None
        return data

    @model_validator(mode="after")
    def _box_is_a_box(self) -> "SpaceCorrelation":
        if self.box and (self.in_km or self.box[0] >= self.box[1] or self.box[2] >= self.box[3]):
            raise ValueError("box is [south, north, west, east], and goes with a bare length")
        return self


class JointCorrelation(SpaceCorrelation):
    duration: Days | None = None


class TimeCorrelation(_Correlation):
    length: Days
    same_time_of_day: bool = False


class PriorSection(Section):
    mean: Source | None = None
    sigma: Source | None = None
    units: Units | None = None
    species: str | None = None
    space: SpaceCorrelation | None = None
    time: TimeCorrelation | None = None
    joint: JointCorrelation | None = None

    @model_validator(mode="after")
    def _is_separable_or_joint(self) -> "PriorSection":
        if self.joint and (self.space or self.time):
            raise ValueError("joint takes the place of space and time; remove it, or them")
        return self


class TruthSection(Section):
    """The known answer of a synthetic study."""

    flux: Source
    smooth: Source | None = None
    sparse: Source | None = None


class OutputSection(Section):
    file: FilePath = Field("result.nc", validate_default=True)  # type: ignore[assignment]


class Config(Section):
    grid: GridSection = GridSection()
    time: TimeSection = TimeSection()
    transport: TransportSection
    observations: ObservationsSection
    prior: PriorSection = PriorSection()
    truth: TruthSection | None = None
    solver: Settings = Settings()
    output: OutputSection = Field({}, validate_default=True)  # type: ignore[assignment]

    @model_validator(mode="after")
    def _optimal_has_a_truth(self) -> "Config":
        if self.solver.rule == "optimal" and self.truth is None:
            raise ValueError('rule "optimal" needs the true fluxes; give truth.flux')
        return self
