"""Every key of the configuration. docs/configuration.md explains them."""

import math
import re
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from .. import units
from ..operators.correlation import Kernel
from ..solver.settings import Settings
from ..validation import Count, NonNegative, Number, Positive, Section, lower_case
from .values import (
    Coordinates,
    Covariate,
    Days,
    FilePath,
    Files,
    Instant,
    Mask,
    Sigma,
    Source,
    Texts,
    Units,
    as_list,
)

MOST_STEPS = 1_000_000


def _pair(value: Any) -> Any:
    return value if isinstance(value, list) else [value, value]


class GridSection(Section):
    cells: FilePath | None = None
    shape: tuple[Count, Count] | None = None
    decimal: Literal[".", ","] | None = None
    box: tuple[Number, Number, Number, Number] | None = None
    coarsen: Annotated[tuple[Count, Count], BeforeValidator(_pair)] = (1, 1)
    mask: Mask | None = None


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


MatrixFormat = Literal["matrix", "slices", "blocks", "acrg", "command"]
FootprintFormat = Literal["name", "paris", "stilt", "ct-lagrange", "flexpart"]


COMMAND_KEYS = {
    "forward",
    "adjoint",
    "exchange",
    "directory",
    "adds_constant",
    "timeout",
    "retries",
    "tolerance",
}


def _command(words: Any) -> Any:
    is_list = isinstance(words, list) and all(isinstance(word, str) for word in words)
    if not is_list or not all(
        any(mark in word for word in words) for mark in ("{input}", "{output}")
    ):
        raise ValueError('it must be a list of words, like ["./model", "{input}", "{output}"]')
    return words


Command = Annotated[list[str], BeforeValidator(_command)]


class TransportSection(Section):
    format: Annotated[Literal[MatrixFormat, FootprintFormat], lower_case]
    files: Files = Field(default_factory=list)
    variable: str | None = None
    units: Units | None = None
    site: str | None = None
    inlet: NonNegative | None = None
    period: Days | None = None
    layer: Days | None = None
    stamp: Annotated[Literal["start", "middle", "end"] | None, lower_case] = None
    coordinates: Coordinates = None
    air_density: Positive | None = None
    drop_below: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    store: FilePath | None = None

    forward: Command | None = None
    adjoint: Command | None = None
    exchange: Annotated[Literal["npy", "netcdf"], lower_case] = "npy"
    directory: FilePath = Field(".", validate_default=True)  # type: ignore[assignment]
    adds_constant: bool = True
    timeout: Days | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 0
    tolerance: Positive = 1e-5

    @property
    def is_matrix(self) -> bool:
        """Whether the files hold whole matrices, whose rows are the observations in order."""
        return self.format in get_args(MatrixFormat)

    @property
    def stamp_offset(self) -> float:
        return {"middle": 0.5, "end": 1.0}.get(self.stamp or "", 0.0)

    @model_validator(mode="after")
    def _keys_suit_the_format(self) -> "TransportSection":
        idle = self.model_fields_set - {"format", "files", "variable", "units"}
        is_command = self.format == "command"
        for key in ("forward", "adjoint") if is_command else ("files",):
            if not getattr(self, key):
                raise ValueError(f"'transport.{key}' is missing; add it")
        if is_command:
            idle = self.model_fields_set - COMMAND_KEYS - {"format"}
        elif not self.is_matrix:
            idle &= {"layer", "air_density", *COMMAND_KEYS}
            idle -= {"layer"} if self.format in ("stilt", "ct-lagrange") else set()
            idle -= {"air_density"} if self.format == "flexpart" else set()
        if self.format == "flexpart":
            idle |= self.model_fields_set & {"stamp"}
        if idle:
            raise ValueError(f'{min(idle)} does nothing for the format "{self.format}"; remove it')
        return self


def _by_site(value: Any) -> Any:
    """A number holds for every site."""
    table = value if isinstance(value, dict) else {"default": value}
    return {str(site).upper(): entry for site, entry in table.items()}


def _number_or_column(value: Any) -> Any:
    if isinstance(value, str) and not re.match(r"\s*[-+.\d]", value):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError("it must be a bare number, in the observations' units, or a column's name")
    return float(value)


Hour = Annotated[Number, Field(ge=0, le=24)]
ObservationFormat = Literal[
    "csv", "netcdf", "obspack", "icos", "gcwerks", "openghg", "oco2", "acrg"
]


class ObservationsSection(Section):
    files: Files
    format: Annotated[ObservationFormat | None, lower_case] = None
    variable: str | None = None
    species: str | None = None
    site: str | None = None
    positions: dict[str, tuple[Number, Number]] = Field(default_factory=dict)
    units: Units | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Annotated[Literal["dmy", "mdy"] | None, lower_case] = None

    good_flags: Texts | None = None
    start: Instant | None = None
    end: Instant | None = None
    local_hours: tuple[Hour, Hour] | None = None
    sites: Texts | None = None
    inlets: Annotated[list[NonNegative], as_list] | None = None
    average: bool = True
    withhold: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    withhold_sites: Texts | None = None

    sigma: Positive | None = None
    use_file_errors: bool = True
    model_error: Annotated[dict[str, NonNegative], BeforeValidator(_by_site)] | None = None
    error_correlation: Days | None = None
    background: Annotated[float | str, PlainValidator(_number_or_column)] | None = None
    boundary: Files | None = None

    @property
    def background_column(self) -> str:
        return self.background if isinstance(self.background, str) else "background"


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
    mean: Annotated[list[Source], as_list] = Field(default_factory=list)
    sigma: Sigma | None = None
    unknowns: Annotated[Literal["flux", "scale"] | None, lower_case] = None
    units: Units | None = None
    species: str | None = None
    space: SpaceCorrelation | None = None
    time: TimeCorrelation | None = None
    joint: JointCorrelation | None = None
    anomalies: Mask | None = None
    land: Mask | None = None
    sea: SpaceCorrelation | None = None

    @model_validator(mode="after")
    def _is_separable_or_joint(self) -> "PriorSection":
        if self.joint and (self.space or self.time or self.land):
            raise ValueError("joint takes the place of space, time and land; remove it, or them")
        if self.sea and not self.land:
            raise ValueError("sea needs a mask in land, to tell the two apart")
        return self


class ExtraSection(Section):
    """Unknowns that are not fluxes. Giving one a standard deviation has it solved for."""

    boundary_sigma: Positive | None = None
    outer_sigma: Positive | None = None
    offset_sigma: Positive | None = None
    covariates: list[Covariate] = Field(default_factory=list)


class UncertaintySection(Section):
    totals: bool = False
    regions: Mask | None = None
    periods: Annotated[tuple[int, str], BeforeValidator(_step)] | None = None
    pointwise: bool = False
    draws: Annotated[Count, Field(le=100_000)] = 50
    samples: Annotated[int, Field(ge=0, le=1000)] = 0
    seed: Annotated[int, Field(ge=0)] = 0


class TruthSection(Section):
    """The known answer of a synthetic study."""

    flux: Source
    smooth: Source | None = None
    sparse: Source | None = None


class CheckpointSection(Section):
    every: Count | None = None
    interval: Days = 5 / 1440
    wall_time: Days | None = None
    folder: FilePath | None = None


class OutputSection(Section):
    file: FilePath = Field("result.nc", validate_default=True)  # type: ignore[assignment]


class Config(Section):
    grid: GridSection = GridSection()
    time: TimeSection = TimeSection()
    transports: Annotated[list[TransportSection], as_list] = Field(alias="transport")
    observations: ObservationsSection
    prior: PriorSection = PriorSection()
    extra: ExtraSection = ExtraSection()
    uncertainty: UncertaintySection | None = None
    checkpoint: CheckpointSection | None = None
    truth: TruthSection | None = None
    solver: Settings = Settings()
    output: OutputSection = Field({}, validate_default=True)  # type: ignore[assignment]

    @property
    def transport(self) -> TransportSection:
        return self.transports[0]

    @property
    def analysis(self) -> UncertaintySection | None:
        """What to work out after the solve. The method "map" always gets its events and totals."""
        section = self.uncertainty
        if self.solver.method == "map":
            return section or UncertaintySection()
        asked = section and (
            section.totals
            or section.regions
            or section.periods
            or section.pointwise
            or section.samples
        )
        return section if asked else None

    @property
    def species(self) -> str | None:
        return self.prior.species or self.observations.species

    @property
    def solves_scale_factors(self) -> bool:
        return self.prior.unknowns == "scale" or self.transport.format == "acrg"

    @model_validator(mode="after")
    def _tables_agree(self) -> "Config":
        if any(section.is_matrix for section in self.transports):
            if len(self.transports) > 1:
                raise ValueError("only footprints can be combined; give one [transport]")
            if self.grid.box or self.grid.coarsen != (1, 1) or self.observations.boundary:
                raise ValueError("grid.box, grid.coarsen and observations.boundary need footprints")
        if self.analysis and (self.solver.method == "fhybr" or self.solver.lam == 0):
            raise ValueError("[uncertainty] needs a smooth part, with a positive lambda")
        if any(section.store == self.output.file for section in self.transports):
            raise ValueError("transport.store and output.file are the same; change one")
        gases = {gas.upper() for gas in (self.prior.species, self.observations.species) if gas}
        if len(gases - {"C"}) > 1:
            raise ValueError("prior.species and observations.species differ; correct one")
        if self.solver.rule == "optimal" and self.truth is None:
            raise ValueError('rule "optimal" needs the true fluxes; give truth.flux')
        return self
