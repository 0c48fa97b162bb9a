"""The report's section on a stack."""

import math

from astropy.table import Table

from ..figures import _stack
from ..io.table_columns import setting
from . import page, words
from .page import Section
from .subject import Subject


def is_stack(table: Table) -> bool:
    """Whether a table is the output of `stack`."""
    return "ts_scan" in table.colnames and {"SCANINDX", "SCANFLUX", "TS"} <= table.meta.keys()


def stack(subject: Subject) -> Section | None:
    """The joint result, what the blank positions say of it, and the likelihood."""
    if not is_stack(table := subject.sources.table):
        return None

    def stated(key: str) -> float:
        return math.nan if (value := setting(table, key)) is None else value

    name, key, unit = (
        ("flux", "FLUX", "photons cm⁻² s⁻¹") if "FLUX" in table.meta else ("count", "NSRC", "photons")
    )
    unit = ", ".join(filter(None, [unit, words.energies(table.meta)]))
    ts, threshold, weights = stated("TS"), stated("TS_5PCT"), table.meta.get("WEIGHTS")
    weighted = f"weighted by {weights} to the power {stated('WPOWER'):g}" if weights else "with equal fluxes"
    numbers = [
        ("Positions stacked", f"{stated('NSTACKED'):,.0f} of {len(table):,}", weighted),
        ("TS", f"{ts:,.1f}", f"5% of blank stacks exceed {threshold:.1f}" if threshold > 0 else ""),
        (f"Mean {name}", words.measured(stated(key), stated(f"{key}_ERR")), unit),
        ("95% upper limit", words.measured(stated(f"{key}_UL")), unit),
        (
            "Photon index",
            words.measured(stated("INDEX"), stated("INDEXERR")),
            "fitted" if "INDEXERR" in table.meta else "held",
        ),
    ]
    if not threshold > 0:
        verdict = "No blank positions were stacked, so nothing shows what TS the background's errors give."
    elif ts > threshold:
        verdict = f"The stack stands out from stacks of blank positions nearby: p = {stated('P_VALUE'):.2g}."
    else:
        verdict = "The stack does not stand out from stacks of blank positions nearby. Use the upper limit."
    caption = "The stack's TS against the mean flux, its growth with the positions, and the blank stacks."
    body = page.cards(numbers) + page.paragraph(verdict) + page.picture(_stack.stack(table), caption)
    return Section("stack", "Stack", body)
