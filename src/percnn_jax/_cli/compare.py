"""`percnn compare`: which of several runs the measurements favour."""

import math
from argparse import Namespace

import percnn_jax as pj
from percnn_jax._cli.console import say
from percnn_jax._cli.show import aligned
from percnn_jax._errors import InputError
from percnn_jax._files.paths import as_path
from percnn_jax._report.table import Table

_NOTE = (
    "Evidence is a logarithm, relative to the best. The forecast is of the record's last quarter."
)


def run(args: Namespace) -> None:
    if len(args.runs) < 2:
        raise InputError("Name two or more runs to compare.")
    results = [pj.load(as_path(folder)) for folder in args.runs]
    ranks, rows = pj.compare(results), []
    for rank in ranks:
        forecast = "-" if math.isnan(rank.forecast_misfit) else f"{rank.forecast_misfit:.2%}"
        evidence = "-" if math.isnan(rank.evidence) else f"{rank.evidence:.1f}"
        cells = (args.runs[rank.place], evidence, forecast, rank.verdict)
        for line in results[rank.place].text().splitlines():
            rows.append((*cells, line))
            cells = ("",) * 4
    header = ("Run", "Evidence", "Forecast misfit", "Verdict", "Equation")
    say(*aligned(Table("Ranking", header, rows, _NOTE)), "")
    if math.isnan(ranks[0].evidence):
        say("These runs have different likelihoods, so they are ranked by their forecasts alone.")
    best = args.runs[ranks[0].place]
    tied, disputed = (
        ", ".join(args.runs[rank.place] for rank in ranks if rank.verdict == verdict)
        for verdict in ("tied", "disputed")
    )
    if tied:
        say(f"The data cannot tell {best} from {tied}. Prefer the simpler, or measure for longer.")
    if disputed:
        say(f"The evidence favours {best}, but the forecast {disputed}. Neither may be right.")
    if not (tied or disputed):
        say(f"The data favour {best}.")
    say(*(f"Warning, in {best}: {warning}" for warning in results[ranks[0].place].warnings))
