"""What a user can choose about a solve. The API and the configuration share this model."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, model_validator

from ..validation import Count, NonNegative, Positive, Section, lower_case

MOST_ITERATIONS = 5000
Method = Literal["sdhybr", "genhybr", "fhybr", "alternating", "mm", "stacked", "map"]
Rule = Literal["dp", "upre", "wgcv", "optimal", "fixed", "evidence"]
Iterations = Annotated[Count, Field(le=MOST_ITERATIONS)]
PARAMETERS = {"genhybr": ["lambda"], "fhybr": ["alpha"], "stacked": ["lambda"], "map": ["lambda"]}
OWN_RULE = {"mm": "fixed", "map": "evidence"}


def _duration(value: Any) -> Any:
    if value != "all" and (type(value) is not int or value < 1):
        raise ValueError('it must be a number of steps, or "all"')
    return value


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
    estimate_noise: bool = False
    false_alarm: Annotated[Positive, Field(ge=0.001, le=0.5)] = 0.05
    nonnegative: bool = False
    durations: Annotated[
        list[Annotated[int | str, PlainValidator(_duration)]], Field(min_length=1, max_length=20)
    ] = [1]  # noqa: RUF012  (pydantic copies it)

    @property
    def ratio(self) -> float:
        """Alpha over lambda, for the stacked process."""
        if self.lam and self.alpha is not None:
            return self.alpha / self.lam
        return self.alpha_ratio or 1.0

    @model_validator(mode="before")
    @classmethod
    def _default_rule_suits_the_method(cls, data: Any) -> Any:
        """So that changing the method alone is enough."""
        rule = OWN_RULE.get(str(data.get("method")).lower()) if isinstance(data, dict) else None
        if rule is None or data.get("rule", "dp") != "dp":
            return data
        return data | {"rule": "fixed" if data.get("lambda") is not None else rule}

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> "Settings":
        if self.method == "map" and (
            self.rule not in ("fixed", "evidence") or 0 in (self.lam, self.alpha)
        ):
            raise ValueError(
                'method "map" takes the rule "evidence", or "fixed" and positive values'
            )
        if self.rule == "evidence" and self.method not in ("map", "genhybr"):
            raise ValueError('rule "evidence" is for the methods "map" and "genhybr"')
        if self.estimate_noise and self.rule != "evidence" and self.method != "map":
            raise ValueError('estimate_noise needs the rule "evidence"')
        if self.method != "map" and (self.nonnegative or self.durations != [1]):
            raise ValueError('nonnegative and durations need the method "map"')
        return self

    @model_validator(mode="after")
    def _parameters_suit_the_rule(self) -> "Settings":
        given = {"lambda": self.lam, "alpha": self.alpha}
        needed = PARAMETERS.get(self.method, list(given))
        if self.method == "mm" and not (self.lam and self.alpha and self.rule == "fixed"):
            raise ValueError('method "mm" needs the rule "fixed", and a positive lambda and alpha')
        if self.rule == "fixed" and any(given[name] is None for name in needed):
            both = "both " * (len(needed) > 1)
            raise ValueError(f'rule "fixed" needs {both}{" and ".join(needed)}')
        if self.method == "map":
            del given["alpha"]  # which may be given under either rule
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
