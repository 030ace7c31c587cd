"""From a price file to everything that `bbjax bond` prints."""

import dataclasses
import datetime
import os
from pathlib import Path
from typing import Any

import numpy as np

from bbjax.bond.advice import NEVER_MOVES, Advice, answer
from bbjax.bond.backtesting import Backtest, walk
from bbjax.bond.files.read import read_prices
from bbjax.bond.history import as_days
from bbjax.bond.question import LEAST_ROWS, checked_question


@dataclasses.dataclass(frozen=True)
class Report:
    """A file's bond, and what the model says about it.

    Attributes:
        advice: as from `advise`.
        backtest: as from `backtest`, if it was asked for.
        maturity: the one used, which may be the file's.
        coupon: likewise.
        date_column: with `price_column`, the columns taken.
        skipped: the bond's rows that were left out.
        notes: what was chosen, assumed or skipped in reading the file.
        dates: with `prices`, the history, oldest first.
        thresholds: like `advice.schedule`, but from the first of `dates`.
    """

    advice: Advice
    backtest: Backtest | None
    maturity: datetime.date
    coupon: float
    date_column: str
    price_column: str
    skipped: int
    notes: tuple[str, ...]
    dates: np.ndarray = dataclasses.field(repr=False, compare=False)
    prices: np.ndarray = dataclasses.field(repr=False, compare=False)
    thresholds: dict[str, np.ndarray] = dataclasses.field(repr=False, compare=False)

    def summary(self) -> dict[str, Any]:
        """The single values, as `--json` prints them. The other side's are left out."""
        sellers, buyers = ("sell_", "sold_", "sale_"), ("buy_", "bought_", "purchase_")
        others = sellers if self.advice.goal == "buy" else buyers

        def values(result: Any) -> dict[str, Any]:
            shown = [field.name for field in dataclasses.fields(result) if field.repr]
            return {name: getattr(result, name) for name in shown if not name.startswith(others)}

        own = ("maturity", "coupon", "date_column", "price_column", "skipped")
        past = {"backtest": values(self.backtest)} if self.backtest else {}
        return values(self.advice) | {name: getattr(self, name) for name in own} | past


def from_file(
    path: str | os.PathLike[str],
    maturity: Any = None,
    *,
    par: float | None = None,
    rate: float | None = None,
    coupon: float | None = None,
    sigma: float | None = None,
    window: int | None = None,
    as_of: Any = None,
    model: str = "bridge",
    goal: str = "sell",
    deadline: Any = None,
    backtest: bool = False,
    **reading: Any,
) -> Report:
    """Read a bond's prices from a file, and `advise` on them.

    The file supplies a missing `maturity`, and, if there is a `rate`, a missing `coupon`. The
    other arguments are those of `advise`, and these:

    Args:
        path: the file.
        backtest: whether to walk the rule through the file too.
        **reading: `id`, `date_column`, `price_column`, `date_format`, `timezone`, `encoding`,
            `decimal` and `sheet`, which are the command's options of those names.
    """
    found = read_prices(
        Path(path),
        maturity=None if maturity is None else as_days("maturity", maturity).item(),
        par=par,
        buying=goal == "buy",
        with_coupon=rate is not None and coupon is None,
        **reading,
    )
    history, coupon = found.history, found.coupon if coupon is None else coupon
    if sigma is None and len(history.prices) >= LEAST_ROWS and np.ptp(history.prices) == 0:
        raise ValueError(f"{found.price_column!r} is constant: {NEVER_MOVES}, or --price-column")
    question = checked_question(
        history, 0.0 if rate is None else rate, coupon, sigma, window, as_of, model, goal, deadline
    )
    advice = answer(question)
    sigmas = advice.sigma, advice.sigma_low, advice.sigma_high
    return Report(
        advice=advice,
        backtest=walk(question) if backtest else None,
        maturity=history.maturity.astype(datetime.date),
        coupon=coupon,
        date_column=found.date_column,
        price_column=found.price_column,
        skipped=found.skipped,
        notes=found.notes,
        dates=history.dates,
        prices=history.prices,
        thresholds=question.rule.schedule(sigmas, history.dates[0]),
    )
