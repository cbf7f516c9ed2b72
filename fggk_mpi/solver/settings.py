"""What a user can choose about a solve. The API and the configuration share this model."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from ..validation import Count, NonNegative, Positive, Section, lower_case

MOST_ITERATIONS = 5000


class Settings(Section):
    method: Annotated[Literal["sdhybr"], lower_case] = "sdhybr"
    rule: Annotated[Literal["dp", "upre", "wgcv", "optimal", "fixed"], lower_case] = "dp"
    max_iterations: Annotated[Count, Field(le=MOST_ITERATIONS)] = 50
    stop_early: bool = True
    epsilon: Positive = 1e-6
    lam: NonNegative | None = Field(default=None, alias="lambda")
    alpha: NonNegative | None = None
    tau: Positive = 1.0
    flux_scale: Positive | None = None

    @model_validator(mode="after")
    def _parameters_suit_the_rule(self) -> "Settings":
        given = [self.lam is not None, self.alpha is not None]
        if self.rule == "fixed" and not all(given):
            raise ValueError('rule "fixed" needs both lambda and alpha')
        if self.rule != "fixed" and any(given):
            raise ValueError(
                f'rule "{self.rule}" chooses lambda and alpha itself; '
                'remove them, or set the rule to "fixed"'
            )
        return self
