"""The arguments that `advise` and `backtest` share, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from bbjax.bond.history import History, as_days, as_number
from bbjax.bond.models import MODELS
from bbjax.bond.rule import Rule
from bbjax.checks import as_count
from bbjax.goals import GOALS

LEAST_ROWS = 3


class Question(NamedTuple):
    """The rows up to the day `as_of`, a rule, and how to find its σ."""

    history: History
    as_of: np.datetime64
    rule: Rule
    sigma: float | None
    window: int


def checked_question(
    history: History,
    rate: float,
    coupon: float,
    sigma: float | None,
    window: int | None,
    as_of: Any,
    model: str,
    goal: str,
    deadline: Any,
) -> Question:
    """Refuse bad settings, and drop the rows after `as_of`."""
    rate, coupon = as_number("rate", rate), as_number("coupon", coupon)
    sigma = None if sigma is None else as_number("sigma", sigma)
    for name, given in {"rate": rate, "coupon": coupon}.items():
        if not abs(given) < 1:
            raise ValueError(
                f"{name} must be a fraction between -1 and 1, such as 0.05, got {given}"
            )
    if sigma is not None and not 1e-100 < sigma < math.inf:
        raise ValueError(f"sigma must be positive, got {sigma}")
    goals = [name for name, kind in GOALS.items() if len(kind.stages) == 1]
    for name, choice, choices in (("model", model, list(MODELS)), ("goal", goal, goals)):
        if choice not in choices:
            raise ValueError(f"{name} (--{name}) must be {' or '.join(choices)}, got {choice!r}")
    if not len(history.dates):
        raise ValueError("too few rows: there are no prices")

    def day(name: str, given: Any, default: Any) -> Any:
        found = default if given is None else as_days(name, given)[()]
        if not history.dates[0] <= found <= history.maturity:
            raise ValueError(
                f"the {name.replace('_', '-')} date must be from the first price, "
                f"{history.dates[0]}, to the maturity, {history.maturity}, got {found}"
            )
        return found

    today, end = day("as_of", as_of, history.dates[-1]), day("deadline", deadline, history.maturity)
    return Question(
        history.select(history.dates <= today),
        today,
        Rule(MODELS[model], goal, history.maturity, end, history.par, rate - coupon),
        sigma,
        10**9 if window is None else as_count("window", window, LEAST_ROWS, 10**9),
    )
