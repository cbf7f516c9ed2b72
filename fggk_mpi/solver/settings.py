"""What a user can choose about a solve. The API and the configuration share this model."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from ..validation import Count, NonNegative, Positive, Section, lower_case

MOST_ITERATIONS = 5000
Method = Literal["sdhybr", "genhybr", "fhybr", "alternating", "mm", "stacked"]
Rule = Literal["dp", "upre", "wgcv", "optimal", "fixed"]
Iterations = Annotated[Count, Field(le=MOST_ITERATIONS)]
PARAMETERS = {"genhybr": ["lambda"], "fhybr": ["alpha"], "stacked": ["lambda"]}


class Settings(Section):
    method: Annotated[Method, lower_case] = "sdhybr"
    rule: Annotated[Rule, lower_case] = "dp"
    max_iterations: Iterations = 50
    stop_early: bool = True
    epsilon: Positive = 1e-6
    lam: NonNegative | None = Field(default=None, alias="lambda")
    alpha: NonNegative | None = None
    tau: Positive = 1.0
    flux_scale: Positive | None = None
    alpha_ratio: Positive | None = None
    inner_iterations: Iterations = 200
    tolerance: Positive | None = None

    @property
    def ratio(self) -> float:
        """Alpha over lambda, for the stacked process."""
        if self.lam and self.alpha is not None:
            return self.alpha / self.lam
        return self.alpha_ratio or 1.0

    @model_validator(mode="before")
    @classmethod
    def _mm_is_always_fixed(cls, data: Any) -> Any:
        is_mm = isinstance(data, dict) and str(data.get("method")).lower() == "mm"
        return data | {"rule": "fixed"} if is_mm and data.get("rule", "dp") == "dp" else data

    @model_validator(mode="after")
    def _parameters_suit_the_rule(self) -> "Settings":
        given = {"lambda": self.lam, "alpha": self.alpha}
        needed = PARAMETERS.get(self.method, list(given))
        if self.method == "mm" and not (self.lam and self.alpha and self.rule == "fixed"):
            raise ValueError('method "mm" needs the rule "fixed", and a positive lambda and alpha')
        if self.rule == "fixed" and any(given[name] is None for name in needed):
            both = "both " * (len(needed) > 1)
            raise ValueError(f'rule "fixed" needs {both}{" and ".join(needed)}')
        if self.rule != "fixed" and any(value is not None for value in given.values()):
            raise ValueError(
                f'rule "{self.rule}" chooses lambda and alpha itself; '
                'remove them, or set the rule to "fixed"'
            )
        if (
            self.method == "stacked"
            and self.alpha is not None
            and (self.alpha_ratio or not self.lam)
        ):
            raise ValueError("give a positive lambda with either alpha or alpha_ratio")
        return self
