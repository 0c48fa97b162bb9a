"""`fetch`: weekly photon and spacecraft files, the LAT's responses, catalogue and diffuse models."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

import requests
from astropy.table import Table

from .._core import __version__
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.cache import cache_folder
from ..io.inputs import TimeInput
from ..response.names import parse_name
from ..runtime import notice, running, status
from .checks import TABLE_NAMES, check_diffuse, check_digest, check_isotropic, check_weekly
from .transfer import UnavailableError, download, read_listing
from .weekly import LAST_WEEK, WeeklyFile, format_weeks, newest, parse_weeks, weekly_files, weeks_between

WEEKLY_URL = "https://heasarc.gsfc.nasa.gov/FTP/fermi/data/lat/weekly/"
# One fixed commit of the LAT team's repository, so that caldb.sha256 can list each file's digest.
CALDB_URL = (
    "https://raw.githubusercontent.com/fermi-lat/irfs/ca6e97cfa341a047634c269e3c618a10654cf73e/caldb/CALDB/"
)
# Likewise for catalog.sha256: fermipy's copy of 4FGL-DR4, which has the templates as single files.
CATALOG_URL = (
    "https://raw.githubusercontent.com/fermiPy/fermipy/0d144719ea2ef50bf99f4c21c4b17c4c11bfdd34/"
    "fermipy/data/catalogs/"
)
DIFFUSE_URL = "https://fermi.gsfc.nasa.gov/ssc/data/analysis/software/aux/"
GALACTIC_PARENT, GALACTIC = "4fgl/", "gll_iem_v07.fits"
# The LAT team publishes no digest. This is a third party's, so a file that differs is kept, with a notice.
GALACTIC_SHA256 = "2cef0173af218c6aa3d644b5a477eae00b0079d7a11d1a911f897e33fcc56285"
# The first is the usual one. The others are for the classes and types that users select.
ISOTROPIC = tuple(
    f"iso_P8R3_{event_class}_V3{kind}_v1.txt"
    for event_class in ("SOURCE", "SOURCEVETO", "CLEAN", "ULTRACLEAN", "ULTRACLEANVETO")
    for kind in ("", "_FRONT", "_BACK", "_PSF0", "_PSF1", "_PSF2", "_PSF3")
)
TEMPLATES_PARENT = "Extended_14years/"
TABLES = "data/glast/lat/bcf"


@dataclass
class _Run:
    """One call's settings, and the rows and failures that it has gathered."""

    session: requests.Session
    folder: Path
    force: bool
    checksums: bool
    rows: list[tuple[str, int, str, int, str]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def record(self, kind: str, week: int, path: Path, is_new: bool, count: str) -> None:
        outcome = "downloaded" if is_new else "up to date"
        self.rows.append((kind, week, str(path), path.stat().st_size, outcome))
        status(f"{count} {path.name}: {outcome}")


def fetch(
    *,
    weeks: str | int | Iterable[int] | None = None,
    tmin: TimeInput | None = None,
    tmax: TimeInput | None = None,
    only: str | None = None,
    caldb: bool = False,
    irf: str | Iterable[str] | None = None,
    catalog: bool = False,
    diffuse: bool = False,
    base_url: str | None = None,
    folder: PathLike | None = None,
    checksums: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> Table:
    """Download weekly files, responses, 4FGL-DR4 and the diffuse models. A second call resumes or updates.

    Parameters
    ----------
    weeks
        Mission weeks: numbers, or text such as ``9-12,20``, ``800-`` or ``all``.
    tmin, tmax
        In place of `weeks`, the weeks that hold these times: MET, ISO dates or ``MJD 55000``.
    only
        ``photon`` or ``spacecraft``; by default, both.
    caldb, irf
        Get the PSF, effective area and energy dispersion of all the usual responses, or of the named ones.
    catalog
        Get 4FGL-DR4 and the templates of its extended sources.
    diffuse
        Get the Galactic diffuse model and the isotropic spectra, which every fit then uses by default.
    base_url
        A mirror that holds ``photon/``, ``spacecraft/``, ``caldb/``, ``catalogs/`` and ``diffuse/``. No other
        server is then asked.
    folder
        Where to keep the files; by default the cache, where the other commands look for them.
    checksums
        Whether to refuse weekly files that fail their own FITS checksums.
    overwrite
        Download even the files that are up to date.

    Returns
    -------
    astropy.table.Table
        One row per file: ``kind``, ``week`` (0 unless weekly), ``path``, ``size`` and ``status``.

    Examples
    --------
    >>> files = fermifast.fetch(weeks="9-12", caldb=True)  # doctest: +SKIP
    """
    wanted, responses = _wanted_weeks(weeks, tmin, tmax), _wanted_responses(caldb, irf)
    if not (wanted or responses or catalog or diffuse):
        raise InputError(
            "say what to fetch: --weeks, --tmin and --tmax, --caldb, --irf, --catalog or --diffuse"
        )
    if only not in (None, *TABLE_NAMES):
        raise InputError(f"--only must be photon or spacecraft, not {only}")
    weekly_url, caldb_url = WEEKLY_URL, CALDB_URL
    catalog_url, templates_url = CATALOG_URL, CATALOG_URL + TEMPLATES_PARENT
    galactic_url, isotropic_url = DIFFUSE_URL + GALACTIC_PARENT, DIFFUSE_URL
    if base_url is not None:
        if not re.fullmatch(r"https?://[^/\s?#]+[^?#]*", str(base_url), re.IGNORECASE):
            raise InputError(
                f"--base-url {base_url!r}: give a folder's address, beginning http:// or https://"
            )
        weekly_url = base_url.rstrip("/") + "/"
        caldb_url = weekly_url + "caldb/"
        catalog_url = templates_url = weekly_url + "catalogs/"
        galactic_url = isotropic_url = weekly_url + "diffuse/"
    with running(quiet=quiet), requests.Session() as session:
        session.headers["User-Agent"] = f"fermifast/{__version__}"
        run = _Run(
            session, cache_folder() if folder is None else Path(folder).expanduser(), overwrite, checksums
        )
        try:
            for count, (name, digest) in _counted(responses.items()):
                path = run.folder / "caldb" / TABLES / name
                _fetch_known(run, "caldb", f"{caldb_url}{TABLES}/{name}", path, digest, count)
            for count, (name, digest) in _counted(_digests("catalog.sha256").items() if catalog else ()):
                url = (templates_url if "/" in name else catalog_url) + quote(name)
                _fetch_known(run, "catalog", url, run.folder / "catalogs" / name, digest, count)
            if diffuse:
                _fetch_diffuse(run, galactic_url, isotropic_url)
            for kind in ([only] if only else TABLE_NAMES) if wanted else ():
                _fetch_weeks(run, f"{weekly_url}{kind}/", kind, wanted)
        except OSError as error:
            raise InputError(f"{error.filename or run.folder}: cannot be used: {error.strerror}") from error
    if run.failures:
        total = len(run.failures) + len(run.rows)
        raise InputError(
            f"{len(run.failures)} of {total} files could not be fetched; the first is {run.failures[0]}"
        )
    return Table(rows=run.rows, names=("kind", "week", "path", "size", "status"), units={"size": "byte"})


def _wanted_weeks(weeks: object, tmin: object, tmax: object) -> set[int]:
    if tmin is None and tmax is None:
        return set() if weeks is None else parse_weeks(weeks)
    if weeks is not None:
        raise InputError("give --weeks, or --tmin and --tmax, but not both")
    return weeks_between(tmin, tmax)


def known_responses() -> dict[str, str]:
    """The SHA-256 of each response file, by its path below `TABLES`."""
    return _digests("caldb.sha256")


def _digests(listing: str) -> dict[str, str]:
    lines = files(__package__).joinpath(listing).read_text().splitlines()
    return {name: digest for digest, name in map(str.split, lines)}


def _wanted_responses(caldb: bool, irf: str | Iterable[str] | None) -> dict[str, str]:
    known = known_responses()
    if not irf:
        return known if caldb else {}
    # psf/psf_P8R3_SOURCE_V3_FB.fits belongs to P8R3_SOURCE_V3.
    owners = {path: path.partition("_")[2].rpartition("_")[0] for path in known}
    names = {str(parse_name(name) or name) for name in ([irf] if isinstance(irf, str) else irf)}
    if unknown := sorted(names - set(owners.values())):
        raise InputError(f"--irf {unknown[0]}: choose among {', '.join(sorted(set(owners.values())))}")
    return {path: digest for path, digest in known.items() if owners[path] in names}


def _counted(items: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    items = list(items)
    return ((f"[{number}/{len(items)}]", item) for number, item in enumerate(items, 1))


def _fetch_known(run: _Run, kind: str, url: str, path: Path, digest: str, count: str) -> None:
    """Get a file whose SHA-256 is known. The server is not asked if `path` has it already."""
    check = partial(check_digest, digest)
    try:
        check(path)
        is_new = run.force
    except (InputError, FileNotFoundError):
        is_new = True
    try:
        if is_new:
            download(run.session, url, path, check, force=True)
        run.record(kind, 0, path, is_new, count)
    except UnavailableError as error:
        run.failures.append(str(error))


def _fetch_diffuse(run: _Run, galactic_url: str, isotropic_url: str) -> None:
    """The spectra come first, so that no run finds the cube without them. Only the usual one must exist."""
    folder = run.folder / "diffuse"
    missing: list[str] = []
    files = [
        *((isotropic_url, name, check_isotropic) for name in ISOTROPIC),
        (galactic_url, GALACTIC, check_diffuse),
    ]
    for count, (url, name, check) in _counted(files):
        try:
            is_new = download(run.session, url + name, folder / name, check, run.force)
        except UnavailableError as error:
            (run.failures if name in (GALACTIC, ISOTROPIC[0]) else missing).append(str(error))
            continue
        run.record("diffuse", 0, folder / name, is_new, count)
        if is_new and name == GALACTIC:
            try:
                check_digest(GALACTIC_SHA256, folder / name)
            except InputError as error:
                notice(f"{error}, but is a whole diffuse model, and is kept")
    if missing:
        notice(
            f"{len(missing)} isotropic spectra of other classes or types could not be fetched, so the "
            f"nearest will stand in; the first is {missing[0]}"
        )
    if run.folder != cache_folder():
        status(f"to make these the default, set $FERMI_DIFFUSE_DIR to {folder}")


def _fetch_weeks(run: _Run, url: str, kind: str, wanted: set[int]) -> None:
    listed = newest(read_listing(run.session, url), kind)
    if not listed:
        raise InputError(f"{url}: lists no files named like lat_{kind}_weekly_w009_p305_v001.fits")
    weeks = sorted(wanted & listed.keys())
    if not weeks:
        raise InputError(f"{url}: has none of the weeks {format_weeks(wanted)}, only {format_weeks(listed)}")
    is_open = LAST_WEEK in wanted
    if missing := {week for week in wanted - listed.keys() if week < max(listed) or not is_open}:
        notice(f"the server has no {kind} file for week {format_weeks(missing)}")
    folder = run.folder / "weekly" / kind

    def get(file: WeeklyFile, count: str) -> None:
        check = partial(check_weekly, kind, run.checksums)
        is_new = download(run.session, url + file.name, folder / file.name, check, run.force)
        _set_aside_others(folder, file)
        run.record(kind, file.week, folder / file.name, is_new, count)

    for count, week in _counted(weeks):
        file = listed[week]
        try:
            try:
                get(file, count)
            except UnavailableError:
                # A reprocessing may have renamed the file since the listing was read.
                listed |= newest(read_listing(run.session, url), kind)
                if listed[week] == file:
                    raise
                get(listed[week], count)
        except UnavailableError as error:
            run.failures.append(str(error))


def _set_aside_others(folder: Path, file: WeeklyFile) -> None:
    """Leave one file per week in the folder, so that it can be given as PHOTONS."""
    for path in sorted(folder.glob(f"lat_{file.kind}_weekly_w{file.week:03d}_*")):
        if path.name != file.name and weekly_files(path.name, file.kind):
            (folder / "superseded").mkdir(exist_ok=True)
            path.replace(folder / "superseded" / path.name)
            notice(f"{path.name} is replaced by {file.name}, and has moved to {folder / 'superseded'}")
