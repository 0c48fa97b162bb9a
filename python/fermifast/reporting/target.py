"""The page of one source, or of the few that were named."""

import math
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from ..comparison.sources import Sources, load_sources
from ..comparison.wording import Listing, arcmin
from ..estimators.flux_points import DETECTED_TS
from ..figures import _close_up, _light_curves, _spectra
from ..figures._flares import is_flare_list
from ..figures._style import ORANGE, Figure, panels
from ..io.table_columns import numbers, text_values
from ..model.spectra import ERG_PER_MEV
from ..search.deep import DEFAULT_MIN_TS
from ..sky.frames import icrs_to_galactic, separation
from . import page, words
from .page import Section
from .series import Series
from .spectra import catalogue_spectra, has_spectra
from .subject import Subject

MOST_NEIGHBOURS, NEIGHBOURHOOD = 10, 5.0  # deg
FLUX_UNIT = "photons cm⁻² s⁻¹"
FORMS = {"pl": "Power law", "lp": "Log-parabola", "plec": "Power law with a cut-off"}
SIZES = {"gaussian": "A Gaussian of σ", "disk": "A disk of radius", "template": "A template of size"}


@dataclass(frozen=True)
class _Target:
    """One row of the subject, as a table of its own, with its measurements."""

    subject: Subject
    row: int
    table: Table
    spectrum: Series | None
    curve: Series | None

    @property
    def name(self) -> str:
        return str(self.subject.sources.names[self.row])

    def number(self, name: str) -> float:
        return float(numbers(self.table, name)[0])

    def text(self, name: str) -> str:
        return str(text_values(self.table, name)[0])

    def measured(self, name: str) -> str:
        return words.measured(self.number(name), self.number(f"{name}_err"))


def heading(subject: Subject, rows: list[int]) -> str:
    """The sources' best known names."""
    return ", ".join(dict.fromkeys((*subject.aliases[row], subject.sources.names[row])[0] for row in rows))


def sections(subject: Subject, rows: list[int]) -> list[Section]:
    """Those of one source; or one for each of several. A sum that they share is shown for the first."""
    fitted, unlisted, found = catalogue_spectra(subject.sources, rows), _unlisted(subject), []
    for k, row in enumerate(rows):
        spectrum = subject.spectra.get(row)
        if spectrum is None or any(subject.spectra.get(other) is spectrum for other in rows[:k]):
            spectrum = fitted.get(row, spectrum)
        target = _Target(subject, row, subject.table[row : row + 1], spectrum, subject.curves.get(row))
        parts = [
            Section(
                "source", "Source", _headlines(target) + page.grid([_identity(target), _remarks(target)])
            ),
            Section("spectrum", "Spectrum", _spectrum(target)),
            Section("curve", "Light curve", _curve(target)),
            Section("surroundings", "Surroundings", _surroundings(target, unlisted)),
        ]
        if len(rows) == 1:
            return [part for part in parts if part.body]
        body = "".join(page.part(part.body) for part in parts if part.body)
        found.append(Section(f"source-{k + 1}", target.name, body))
    return found


def _headlines(target: _Target) -> str:
    ts, band = float(target.subject.sources.ts[target.row]), words.energies(target.table.meta)
    cards = []
    if math.isfinite(ts):
        verdict = "detected" if ts >= DEFAULT_MIN_TS else "marginal" if ts >= DETECTED_TS else "not detected"
        verdict = "of the flare, over the usual sky" if is_flare_list(target.table) else verdict
        cards.append(("TS", f"{ts:,.1f}", f"{verdict}; √TS is {math.sqrt(max(ts, 0)):.1f}"))
    cards.append(("Flux over usual", target.measured("flux_ratio"), ""))
    for name, title, unit in (
        ("flux", "Photon flux", f"{FLUX_UNIT}, {band}"),
        ("energy_flux", "Energy flux", f"erg cm⁻² s⁻¹, {band}"),
        ("index", "Photon index", "of the nearest power law" if target.number("beta") else ""),
        ("n_source", "Photons", "that the fit gives to the source"),
    ):
        unit, limit = unit.removesuffix(", "), words.measured(target.number(f"{name}_ul"))
        if not ts < DETECTED_TS:
            cards.append((title, target.measured(name), unit))
        if ts < DEFAULT_MIN_TS and limit:
            cards.append((f"{title}, 95% upper limit", f"< {limit}", unit))
    if target.curve is not None and (variability := words.variability(target.curve)):
        cards.append(("Light curve", *variability))
    cards = [card for card in cards if card[1]]
    return page.part(page.cards(cards)) if cards else ""


def _sexagesimal(value: float, decimals: int, units: str) -> str:
    minutes, seconds = divmod(round(3600 * abs(value), decimals), 60)
    first, width = minutes // 60 % (24 if units[0] == "h" else 360), 2 + bool(decimals) + decimals
    return f"{first:02.0f}{units[0]} {minutes % 60:02.0f}{units[1]} {seconds:0{width}.{decimals}f}{units[2]}"


def _identity(target: _Target) -> str:
    sources, row, number = target.subject.sources, target.row, target.number
    ra, dec, r95 = float(sources.ra[row]), float(sources.dec[row]), float(sources.r95[row])
    glon, glat = (float(angle[0]) for angle in icrs_to_galactic(np.array([ra]), np.array([dec])))
    error = [f"A circle of radius {arcmin(r95)}"] if r95 > 0 else []
    if number("semi_major") > 0:
        axes = " by ".join(arcmin(number(name)) for name in ("semi_major", "semi_minor"))
        error.append(f"An ellipse of semi-axes {axes}, {number('position_angle'):.0f}° east of north")
    elif "semi_major" in target.table.colnames:
        error.append(f"The position was held{'; the circle is the known one' if error else ''}")
    shape = target.text("shape")
    size = (
        f"{SIZES[shape]} {target.measured('extension')}°"
        if shape in SIZES
        else "A point" * (shape == "point")
    )
    counterpart = f"{target.text('match_name')}, {arcmin(number('separation'))} away"
    nearest = f"{target.text('nearest_known')}, {number('known_separation'):.2f}° away"
    entries = [
        ("Name", [target.name]),
        ("Also known as", [", ".join(target.subject.aliases[row])]),
        ("Counterpart", [counterpart * bool(target.text("match_name"))]),
        ("Class", [target.text("match_class") or str(sources.classes[row])]),
        ("Nearest known source", [nearest * bool(target.text("nearest_known"))]),
        (
            "RA, Dec (ICRS)",
            [
                f"{ra:.4f}°, {dec:+.4f}°",
                f"{_sexagesimal(ra / 15, 1, 'hms')}, {'-' if dec < 0 else '+'}{_sexagesimal(dec, 0, '°′″')}",
            ],
        ),
        ("Galactic l, b", [f"{glon:.4f}°, {glat:+.4f}°"]),
        ("95% error", error),
        ("Shape", [size]),
        ("Time (UTC)", [words.dates(target.table.meta)]),
        ("Energy", [words.energies(target.table.meta)]),
    ]
    return page.definitions((name, lines) for name, lines in entries if any(lines))


def _remarks(target: _Target) -> str:
    """The flags of the row and of its measurements, and the notices of the runs that made them."""
    measurements = [one for one in (target.spectrum, target.curve) if one is not None]
    cells = [target.text("flags")]
    cells += [cell for one in measurements if "flags" in one for cell in np.unique(one["flags"]).tolist()]
    flags = dict.fromkeys(word for cell in cells for word in str(cell).split(","))
    lines = [f"{word}: {words.FLAGS[word]}" if word in words.FLAGS else word for word in flags]
    lines = [line for line in lines if line not in ("", "upper_limit")]
    headers = [target.table.meta, *(one.meta for one in measurements)]
    notices = dict.fromkeys(str(text) for meta in headers for text in np.atleast_1d(meta.get("NOTICES", [])))
    return page.part(
        page.bullets("Flags", lines or ["None is raised."]) + page.bullets("Notices of the runs", notices)
    )


def _spectrum(target: _Target) -> str:
    entries = []
    if target.text("spectrum") in FORMS and not target.number("ts") < DETECTED_TS:
        form, pivot = target.text("spectrum"), words.energy(target.number("pivot_energy"))
        entries = [
            ("Its own fit", FORMS[form]),
            (f"dN/dE at {pivot}", target.measured("dnde") and f"{target.measured('dnde')} cm⁻² s⁻¹ MeV⁻¹"),
            (f"Index at {pivot}", target.measured("alpha")),
            ("Curvature β", target.measured("beta") * (form != "pl")),
            ("Exponent of the cut-off", target.measured("exp_index") * (form == "plec")),
        ]
    fitted = page.definitions((name, [text]) for name, text in entries if text) if entries else ""
    if (spectrum := target.spectrum) is None:
        lacks_exposure = (
            has_spectra(target.table) and not np.isfinite(numbers(target.subject.table, "flux")).any()
        )
        return fitted + (page.paragraph(words.NO_EXPOSURE) if lacks_exposure else "")
    has_bands = "source" in spectrum or np.isfinite(spectrum["ts"]).any()
    picture = page.picture(_draw(spectrum, has_bands), words.spectrum_caption(spectrum, target.name))
    return page.grid([picture, page.part(page.part(_band_listing(spectrum) if has_bands else "") + fitted)])


def _draw(spectrum: Series, has_bands: bool) -> Figure:
    figure, (axes,) = panels()
    if has_bands:
        _spectra.draw_spectrum(axes, spectrum.table())
        return figure
    energy, curve = spectrum["fit_energy"].ravel(), ERG_PER_MEV * spectrum["fit_e2dnde"].ravel()
    axes.loglog(energy, curve, color=ORANGE)
    top = max(curve.max(), 1e-30)
    axes.set(xlabel="Energy (MeV)", ylabel="E² dN/dE (erg cm⁻² s⁻¹)")
    axes.set_ylim(max(curve.min(), top / 300) / 3, 2 * top)
    return figure


def _band_listing(spectrum: Series) -> str:
    name, title = ("flux", f"Flux ({FLUX_UNIT})") if "flux" in spectrum else ("n_source", "Photons")
    keys = ("e_min", "e_max", "ts", "is_ul", name, f"{name}_err", f"{name}_ul")
    absent, rows = np.full(len(spectrum["e_min"]), np.nan), []
    for low, high, ts, is_limit, value, error, limit in zip(
        *(spectrum.columns.get(key, absent).tolist() for key in keys), strict=True
    ):
        text = (
            (f"< {words.measured(limit)}" if limit > 0 else "") if is_limit else words.measured(value, error)
        )
        rows.append([f"{words.energy(low)} to {words.energy(high)}", _score(ts), text or "not measured"])
    return page.listing(Listing("Bands", ["Energy", "TS", title], rows))


def _score(ts: float) -> str:
    return f"{ts:z,.1f}" if math.isfinite(ts) else ""


def _curve(target: _Target) -> str:
    if (curve := target.curve) is None:
        return ""
    return page.picture(_light_curves.light_curves(curve.table()), words.curve_caption(curve, target.name))


def _unlisted(subject: Subject) -> Sources | None:
    """The known sources that have no row, such as those that `fit` held."""
    if subject.known is None:
        return None
    table = subject.known.to_table()
    listed = [part for name in subject.sources.names.tolist() for part in name.split(" + ")]
    return load_sources(table[~np.isin(table["name"], listed)], "known, not listed")


def _surroundings(target: _Target, unlisted: Sources | None) -> str:
    subject, sources = target.subject, target.subject.sources
    figure = _close_up.close_up(
        sources,
        target.row,
        photons=subject.photons,
        map=subject.ts_map,  # type: ignore[arg-type]
        reference=subject.pairing.reference if subject.pairing else unlisted,
    )
    is_bare = subject.photons is None and subject.ts_map is None
    caption = "The sky around the source." + " With --photons or --map, the data are shown too." * is_bare
    return page.grid([page.picture(figure, caption), _neighbours(target, unlisted)])


def _neighbours(target: _Target, unlisted: Sources | None) -> str:
    subject, sources = target.subject, target.subject.sources
    centre, found = (sources.ra[target.row], sources.dec[target.row]), []

    def near(others: Sources) -> list[tuple[int, float]]:
        gaps = separation(*centre, others.ra, others.dec)
        rows = np.argsort(gaps, kind="stable")[: MOST_NEIGHBOURS + 1].tolist()
        return [(row, gaps[row]) for row in rows if gaps[row] < NEIGHBOURHOOD]

    flux, limit = (numbers(sources.table, name) for name in ("flux", "flux_ul"))
    for row, gap in near(sources):
        if row != target.row:
            is_limit = sources.ts[row] < DETECTED_TS and limit[row] > 0
            text = f"< {words.measured(limit[row])}" if is_limit else words.measured(flux[row])
            cells = _score(sources.ts[row]), text
            found.append((gap, sources.names[row], (*subject.aliases[row], "")[0], *cells))
    if unlisted is not None:
        for row, gap in near(unlisted):
            name, aliases = unlisted.names[row], unlisted.table["aliases"][row].split("; ")
            found.append((gap, name, next((one for one in aliases if one != name), ""), "", "not listed"))
    if not found:
        return page.paragraph(f"{sources.label} has no other source within {NEIGHBOURHOOD:g}°.")
    rows = [
        [name, alias, f"{gap:.2f}°", *rest] for gap, name, alias, *rest in sorted(found)[:MOST_NEIGHBOURS]
    ]
    header = ["Name", "Association", "Distance", "TS", "Flux"]
    used = [k for k in range(len(header)) if any(row[k] for row in rows)]
    header, *rows = ([line[k] for k in used] for line in (header, *rows))
    return page.listing(Listing(f"The nearest sources within {NEIGHBOURHOOD:g}°", header, rows))
