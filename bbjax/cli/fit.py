"""`bbjax fit`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bbjax.cli import options as o
from bbjax.cli import output

if TYPE_CHECKING:
    from bbjax.numerics.expressions import Expression
    from bbjax.reports.cases import Case
    from bbjax.reports.fit import Fitted, Points


def _option(flag: str, text: str, metavar: str) -> object:
    return Option(flag, help=text, show_default=False, metavar=metavar, rich_help_panel="Fit")


_MODEL = "ansatz (the default), A(1 - exp(B sqrt(u))), or rational."
_FORMULA = (
    "Your own, such as `A*tanh(B*sqrt(tau))`. tau stands for u, and every other name is a "
    "parameter. Repeat it to rank several."
)
_INIT = "Where a formula's parameters start, if not at 1."
_NORM = "squares (the default); max, for the least largest misfit; or earnings, for the least loss."
_X = "The log-price at time 0, from which the loss is measured. The default is 0."

File = Annotated[
    Path | None,
    Argument(help="A boundary computed elsewhere: columns t and b.", show_default=False),
]


@o.grouped
def fit(
    file: File = None,
    *,
    model: Annotated[str | None, _option("--model", _MODEL, "NAME")] = None,
    formula: Annotated[list[str] | None, _option("--formula", _FORMULA, "FORMULA")] = None,
    init: Annotated[list[str] | None, _option("--init", _INIT, "A=1,B=0.5")] = None,
    norm: Annotated[str, _option("--norm", _NORM, "NAME")] = "squares",
    x: Annotated[str | None, _option("--x", _X, "VALUE")] = None,
    problem: o.Problem,
    method: o.Method,
    reading: o.Reading,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Fit formulas to the boundary, and print their parameters, standard errors and misfit.

    The fit is of b - (pin - rate (T - t)) against u = sigma^2 (T - t).
    The loss is what stopping at the fitted curve earns less than stopping at the boundary.
    The standard errors describe noisy data, and mean little for an exact curve.
    --out writes the curve, the fit and the residuals, and --plot draws them.
    """
    from bbjax.cli import parsing
    from bbjax.reports.cases import each_case
    from bbjax.reports.fit import MEASURES, UnsolvedError, fit_cases
    from bbjax.tables.write import write_table

    parsing.use_float64()
    if norm not in MEASURES:
        raise ValueError(f"--norm must be squares or max or earnings, got {norm!r}")
    if file and norm == "earnings":
        raise ValueError("--norm earnings does not apply to a FILE: it needs no points")
    now = parsing.parse_number("--x", "0" if x is None else x)
    models = _parse_models(model, formula or [])
    start = _parse_init(init or [], models)
    if file:
        parsing.refuse_unused("does not apply to a FILE", x=x, **method)
    else:
        parsing.refuse_unused("needs a FILE", **reading)
    kind, grid = parsing.small_grid(problem)
    if kind.extras:
        raise ValueError(f"fit cannot take {' or '.join(kind.extras)}; bbjax solve and sweep do")
    solver = parsing.parse_solver(kind, **method)
    with parsing.blaming():
        cases = each_case(kind, grid, solver, with_point=False, whole=False)
    parsing.check_outputs(out, plot=plot, source=file)
    source = _read(file, problem["T"], cases, reading) if file else solver

    try:
        ranking = fit_cases(cases, source, models, start, norm, now)
    except UnsolvedError as error:
        raise output.NotConvergedError(str(error)) from None

    if formula and any(case.inputs.get("sigma") != 1 for case in cases):
        output.note("in a formula, tau stands for u = sigma^2 (T - t)")
    for cause in dict.fromkeys(found.note for found in ranking.fits if found.note):
        output.note(f"no loss: {cause}")
    failed = [found.model for found in ranking.fits if not found.misfit["converged"]]
    if out and not failed:
        write_table(out, ranking.tables())
    if plot and not failed:
        import bbjax.plots as plots

        with plots.figure(plot, 2) as (top, bottom):
            plots.fits(top, bottom, ranking.some_curves(), cases[0].problem.goal.name)
    if as_json:
        output.print_json([_as_json(found, norm) for found in ranking.fits])
    else:
        output.print_table([_as_row(found, bool(formula), len(models)) for found in ranking.fits])
    if failed:
        which = f" for {failed[0]}; try another --init" * (failed[0] not in ("ansatz", "rational"))
        raise output.NotConvergedError(
            f"the fit did not converge{which}" + "; no file was written" * bool(out or plot)
        )


def _parse_models(model: str | None, texts: Sequence[str]) -> "list[str | Expression]":
    from bbjax.fitting.formulas import FORMULAS
    from bbjax.numerics.expressions import parse

    if model is not None and model not in FORMULAS:
        advice = "; give your own with --formula"
        raise ValueError(f"--model must be {' or '.join(FORMULAS)}, got {model!r}{advice}")
    formulas = [parse(text, "tau", parameters=True, name="--formula") for text in texts]
    for formula in formulas:
        if not formula.parameters:
            raise ValueError(f"--formula {formula.text!r} has no parameter to fit")
        if formula.text in FORMULAS:
            raise ValueError(f"--formula {formula} is no formula: use --model {formula}")
        if {"t", "u", "x"}.intersection(formula.parameters) and not formula.uses("tau"):
            raise ValueError(f"--formula {formula.text!r} must call its variable tau")
    named = [model or "ansatz"] if model or not formulas else []
    return [*named, *dict.fromkeys(formulas)]


def _parse_init(texts: Sequence[str], models: "Sequence[str | Expression]") -> dict[str, float]:
    from bbjax.cli.parsing import parse_number

    known = [name for model in models if not isinstance(model, str) for name in model.parameters]
    if texts and not known:
        raise ValueError("--init needs --formula: a built-in model finds its own start")
    start = {}
    for item in (item for text in texts for item in text.split(",")):
        name, equals, number = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise ValueError(f"--init must be a list such as A=1,B=0.5, got {item!r}")
        if name not in known:
            listed = ", ".join(dict.fromkeys(known))
            raise ValueError(f"--init has the unknown name {name!r}; the parameters are {listed}")
        if name in start:
            raise ValueError(f"--init gives {name} twice")
        start[name] = parse_number(f"--init {name}", number)
    return start


def _read(
    file: Path, T: str | None, cases: "Sequence[Case]", reading: Mapping[str, Any]
) -> "Points":
    from bbjax.checks import require_not_after
    from bbjax.cli import files, parsing
    from bbjax.reports.boundary_file import is_boundary_header, read_boundary

    table, t, b = read_boundary(files.open_table(file, is_boundary_header, **reading))
    if T is None:
        raise ValueError(f"give --T, the pinning time of the boundary in {file}")
    with parsing.blaming(table):
        require_not_after(t, min(case.inputs["T"] for case in cases))
    files.report_notes(table)
    order = t.argsort(kind="stable")
    return t[order], b[order]


def _as_json(found: "Fitted", norm: str) -> dict[str, Any]:
    before = found.case.describe() | {"model": found.model, "points": len(found.curves["t"])}
    after = found.misfit | {"norm": norm, "rank": found.rank, "params": found.params}
    after["standard_errors"] = found.standard_errors
    # A parameter that is called `rate` or `rmse` is found in `params` alone.
    return before | {n: p for n, p in found.params.items() if n not in before | after} | after


def _as_row(found: "Fitted", written: bool, models: int) -> dict[str, Any]:
    row: dict[str, Any] = found.case.inputs | ({"rank": found.rank} if models > 1 else {})
    row |= {"model": found.model, "points": len(found.curves["t"])}
    misfit = {n: float(f"{v:.3g}") if n == "loss_error" else v for n, v in found.misfit.items()}
    errors = {name: float(f"{error:.3g}") for name, error in found.standard_errors.items()}
    if written:  # Formulas differ in their names, which may also be those of other columns.
        listed = ", ".join(
            f"{name} = {output.show(value)}" + (f" (se {errors[name]:.3g})" if errors else "")
            for name, value in found.params.items()
        )
        return row | misfit | {"parameters" + ", with standard errors" * bool(errors): listed}
    return row | found.params | misfit | {f"se({name})": error for name, error in errors.items()}
