"""Which parts the data need."""

from collections.abc import Collection
from typing import TypeVar

import numpy as np

from percnn_jax._inference.protocols import LEFT, Fit
from percnn_jax._solver.monitor import Monitor

F = TypeVar("F", bound=Fit)

FINDINGS = ("flicker", "pattern", "counts", "correlated", "process")
STRONG = 5.0  # A gain in the log evidence: "very strong" for Kass and Raftery (1995).
LIKELY = 3.0  # And "strong": odds of 20 to 1.
_SHOWN, _VISIBLE = 2.0, 0.1  # Degrees of freedom: that a part has, or would at its plausible size.


def granted(fit: F, found: Collection[str]) -> F:
    """With priors that no longer expect the parts which the data show to be absent.

    Such a sample's pace may well wander too, and such a lamp fade, though data seldom show that.
    Only fading that a term of the equation would mimic exactly is left to that term.
    """
    prior, traces = fit.prior, fit.found.traces
    visible = traces * np.exp(2 * (prior.centres - fit.logs)) > _VISIBLE
    slow = (
        np.char.startswith(prior.names, "seasons")
        | np.char.startswith(prior.names, "fading") & visible
    )
    shown = (traces > _SHOWN) | slow
    return fit.under(prior.granting(shown & np.isin(prior.findings, [*found])))


def worth(
    fit: F, names: Collection[str], monitor: Monitor, needed: float = STRONG
) -> tuple[float, F]:
    """The log evidence that is lost without these findings or parts, and the fit without them.

    The refit stops as soon as it is clear on which side of `needed` that lies.
    """
    mark = fit.loss + needed
    other = fit.without(names).maximised(monitor, 0.3, enough=mark, ceiling=mark)
    return other.loss - fit.loss, other


def slack(fit: Fit, but: str = "") -> float:
    """The log evidence that could come of approximating the grid, and all parts `but` these."""
    rough = np.isin(fit.prior.findings, [*{"pattern", "correlated", "process"} - {but}])
    own = fit.prior.active & fit.prior.scales & rough
    return fit.roughness * float(fit.found.traces[own].sum()) + LEFT**2 * fit.grid_precision / 2


def lighting(fit: Fit) -> list[str]:
    """The names of the parts that are a smooth fixed pattern."""
    return [part.name for part in fit.parts if part.kind in ("lighting", "shading")]


def needed(fit: F, plain: F, monitor: Monitor) -> tuple[list[str], F]:
    """What is found, and the fit without the rest.

    Of a dozen parts some always take a little by chance, and would widen every interval. So each
    finding is dropped in turn, and stays only if the others cannot make up for it. Of two that
    explain the data equally well, the later one stays. That is the sample's own noise, unless the
    instrument has already shown another fault.
    """
    monitor.stage = "weighing the errors"
    if plain.exact or plain.loss - fit.loss < STRONG:
        return [], plain
    active = np.array(fit.prior.findings)[fit.prior.active]
    waiting = [finding for finding in FINDINGS if finding in active and finding not in fit.named]
    if "pattern" in waiting and lighting(fit):
        # It is smooth, as an equation's error is, so it may not lean on the pixels' own evidence.
        gain, other = worth(fit, lighting(fit), monitor)
        fit = other if gain < STRONG else fit
    found: list[str] = []
    whole, optional = fit, {*waiting}
    while waiting:
        finding = waiting.pop(-1 if found and waiting[0] == "correlated" else 0)
        least = STRONG + slack(fit, but=finding)
        gain, other = worth(fit, [finding], monitor, least)
        proposal = f"Report {finding} among the errors"
        if monitor.decide("errors", proposal, *_as_misfits(fit, gain, least)):
            found.append(finding)
        else:
            fit = other
    # Those refits stop early, and any later trial would take credit for what they left.
    fit = fit.maximised(monitor) if found else plain
    if "correlated" in found and "pattern" in optional - {*found}:
        # Noise with a long memory can stand in for offsets, so the better of the two stays.
        swapped = ["pattern" if finding == "correlated" else finding for finding in found]
        other = whole.without(optional - {*swapped}).maximised(monitor, ceiling=fit.loss)
        return (swapped, other) if other.loss < fit.loss else (found, fit)
    return found, fit


def by_field(fit: F, monitor: Monitor) -> F:
    """Without the parts of each field that needs none, since those would widen its intervals."""
    optional = np.array(fit.prior.names)[
        fit.prior.active & ~np.isin(fit.prior.findings, ["", *fit.named])
    ]
    fields = sorted({name.split()[1] for name in optional})
    if len(fields) < 2:
        return fit
    for field in fields:
        gain, other = worth(fit, [name for name in optional if name.split()[1] == field], monitor)
        fit = other if gain < STRONG else fit
    return fit


def _as_misfits(fit: Fit, gain: float, needed: float) -> tuple[float, float, float]:
    """Before, after and needed: the misfits that would make the data as probable."""
    count = fit.noise.used.sum()
    gains = np.array([gain, 0, gain - needed]).clip(max=count)
    before, after, least = fit.misfit * np.exp(gains / count)
    return before, after, least
