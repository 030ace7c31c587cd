"""Walk a rule through a history, knowing on each day only the days before."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from bbjax.bond.history import checked_history
from bbjax.bond.question import Question, checked_question

_WARM_UP = 10


@dataclasses.dataclass(frozen=True)
class Backtest:
    """What following the rule would have done. Money is discounted to `start`.

    Attributes:
        start: the first day with enough earlier rows to decide.
        sold_on: the first day on which the price reached the threshold or the deadline forced the
            sale, or None.
        sale_price: the price that day, or None.
        proceeds: what the rule brought, or cost. If it never acted, that is `hold_value`.
        hold_value: the price of waiting until the maturity or the deadline. If the rows stop short
            of a deadline, it is what the model expects from the last of them.
        best_day: the best day in hindsight, which is the end if no row beat waiting.
        best_value: the price of acting then.
        decisions: the columns `date`, `price`, `sigma`, and `sell_above` or `buy_below`, from
            `start` on.
        bought_on: with `purchase_price`, a buyer's `sold_on` and `sale_price`.
    """

    start: datetime.date
    sold_on: datetime.date | None
    sale_price: float | None
    proceeds: float
    hold_value: float
    best_day: datetime.date
    best_value: float
    decisions: dict[str, np.ndarray] = dataclasses.field(repr=False, compare=False)
    bought_on: datetime.date | None = None
    purchase_price: float | None = None


def walk(question: Question) -> Backtest:
    """`backtest`, for checked arguments."""
    history, as_of, rule, sigma, window = question
    history = history.select((history.dates < rule.maturity) & (history.dates <= rule.end))
    first = _WARM_UP if sigma is None else 0
    if len(history.dates) <= first:
        raise ValueError(
            f"too few rows: a backtest takes {first + 1} prices before "
            f"{'maturity' if rule.end == rule.maturity else 'the deadline'}, "
            f"got {len(history.dates)}"
        )
    dates, prices = history.dates[first:], history.prices[first:]
    if sigma is None:  # A day's estimate ends at the row before it.
        sigmas = rule.model.running_sigma(history, window)[first - 2 : -1]
        thresholds = rule.changing_thresholds(sigmas, dates)
    else:
        sigmas, thresholds = np.full(len(dates), sigma), rule.thresholds(sigma, dates)

    days, worth = dates, prices * rule.discount(dates[0], dates)
    acts = rule.acts(prices, thresholds)
    if rule.end < rule.maturity and rule.end <= as_of:
        acts[-1] = True
    else:
        rest = rule.waiting_value(sigmas[-1], dates[-1], prices[-1])
        worth = np.append(worth, rest * rule.discount(dates[0], dates[-1]))
        days, acts = np.append(dates, rule.end), np.append(acts, True)
    stop, best = acts.argmax(), (rule.sign * worth).argmax()
    trade = (dates[stop].item(), prices[stop].item()) if stop < len(dates) else (None, None)
    sale, purchase = (trade, (None, None)) if rule.sign > 0 else ((None, None), trade)
    return Backtest(
        start=dates[0].item(),
        sold_on=sale[0],
        sale_price=sale[1],
        proceeds=float(worth[stop]),
        hold_value=float(worth[-1]),
        best_day=days[best].item(),
        best_value=float(worth[best]),
        decisions={"date": dates, "price": prices, "sigma": sigmas, rule.key: thresholds},
        bought_on=purchase[0],
        purchase_price=purchase[1],
    )


def backtest(
    dates: Any,
    prices: Any,
    maturity: Any,
    *,
    par: float | None = None,
    rate: float = 0.0,
    coupon: float = 0.0,
    sigma: float | None = None,
    window: int | None = None,
    as_of: Any = None,
    model: str = "bridge",
    goal: str = "sell",
    deadline: Any = None,
) -> Backtest:
    """Walk through a history, and act on the first day that the price reaches the threshold.

    Each day's σ comes from earlier rows only, so the first 10 rows just feed the estimate, unless
    `sigma` is given. The arguments are those of `advise`.
    """
    history = checked_history(dates, prices, maturity, par)
    return walk(
        checked_question(history, rate, coupon, sigma, window, as_of, model, goal, deadline)
    )
