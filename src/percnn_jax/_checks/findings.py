"""Which parts the data need."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from percnn_jax._inference.maximise import Fit, maximise
from percnn_jax._model.noise import NEGLIGIBLE
from percnn_jax._solver.monitor import Monitor

FINDINGS = ("flicker", "pattern", "counts", "correlated", "process")
STRONG = 5.0  # A gain in the log evidence: "very strong" for Kass and Raftery (1995).
_SHOWN, _VISIBLE = 2.0, 0.1  # Degrees of freedom: that a part has, or would at its plausible size.


def with_findings(fit: Fit, findings: Collection[str], named: Collection[str] = ()) -> Fit:
    """The same experiment with other parts. Those that it keeps start at their present sizes."""
    experiment = replace(fit.experiment, findings=tuple(findings), named=tuple(named))
    sizes = {name: size for name, size in fit.sizes.items() if size}
    path = fit.mode
    if not {"flicker", "pattern"} & {*findings}:
        path = path._replace(gain=np.ones(path.gain.shape), freedom=np.zeros(path.gain.shape))
    return Fit.at(experiment, path, replace(fit.noise, robust=False), sizes)


def granted(fit: Fit, found: Collection[str]) -> Fit:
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
    return replace(fit, prior=prior.granting(shown & np.isin(prior.findings, [*found])))


def worth(fit: Fit, names: Collection[str], monitor: Monitor) -> tuple[float, Fit]:
    """The log evidence that is lost without these findings or parts, and the fit without them.

    The refit stops as soon as it is clear on which side of `STRONG` that lies.
    """
    mark = fit.loss + STRONG
    other = maximise(fit.without(names), monitor, 0.3, enough=mark, ceiling=mark)
    return other.loss - fit.loss, other


def lighting(fit: Fit) -> list[str]:
    return [part.name for part in fit.experiment.parts if part.kind == "lighting"]


def is_exact(plain: Fit) -> bool:
    """Whether white noise alone leaves no more than the method's own error."""
    error = plain.experiment.grid_error
    return plain.misfit < max(NEGLIGIBLE, np.sqrt(np.mean(error.fields**2)) if error else 0.0)


def needed(fit: Fit, plain: Fit, monitor: Monitor) -> tuple[list[str], Fit]:
    """What is found, and the fit without the rest.

    Of a dozen parts some always take a little by chance, and would widen every interval. So each
    finding is dropped in turn, and stays only if the others cannot make up for it. Of two that
    explain the data equally well, the later one stays. That is the sample's own noise, unless the
    instrument has already shown another fault.
    """
    monitor.stage = "weighing the errors"
    if is_exact(plain) or plain.loss - fit.loss < STRONG:
        return [], plain
    waiting = [f for f in FINDINGS if f in fit.prior.findings and f not in fit.experiment.named]
    if "pattern" in waiting and lighting(fit):
        # It is smooth, as an equation's error is, so it may not lean on the pixels' own evidence.
        gain, other = worth(fit, lighting(fit), monitor)
        fit = other if gain < STRONG else fit
    found: list[str] = []
    while waiting:
        finding = waiting.pop(-1 if found and waiting[0] == "correlated" else 0)
        gain, other = worth(fit, [finding], monitor)
        proposal = f"Report {finding} among the errors"
        if monitor.decide("errors", proposal, *as_misfits(fit, gain, STRONG)):
            found.append(finding)
        else:
            fit = other
    # Those refits stop early, and any later trial would take credit for what they left.
    return found, maximise(fit, monitor) if found else plain


def as_misfits(fit: Fit, gain: float, needed: float) -> tuple[float, float, float]:
    """Before, after and needed: the misfits that would make the data as probable."""
    count = fit.noise.used.sum()
    before, after, least = fit.misfit * np.exp(
        np.array([gain, 0, gain - needed]).clip(max=count) / count
    )
    return before, after, least
