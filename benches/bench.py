"""What the parts share: the simulated skies, and the figures that ratios refer to."""

import subprocess
import sys
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import click

from . import baseline
from .timing import Cost, fastest, time_process


class Row(NamedTuple):
    measure: str
    result: str
    comparison: str = ""


@dataclass(frozen=True)
class Size:
    """How much work a run does. `prefix` starts the names of its files."""

    prefix: str
    photons: int
    nside: int
    large_photons: int
    baseline_photons: int


# The full sizes are those of the FermiFAST paper's runs above 1 GeV and above 100 MeV.
SIZES = {
    "full": Size("", 13_193_171, 256, 89_684_009, 4_000_000),
    "small": Size("small-", 300_000, 128, 300_000, 300_000),
}


@dataclass
class Bench:
    """One run. Inputs are made in `folder` when first needed; outputs go to `scratch`."""

    size: Size
    folder: Path
    scratch: Path
    data: Path
    tries: int
    seed: int
    baseline_script: Path | None
    gammapy_python: str | None
    _costs: dict[tuple[object, ...], Cost] = field(default_factory=dict)

    def command(self, *arguments: object, tries: int | None = None) -> Cost:
        """The cost of a fermifast command. One that several parts refer to is measured once."""
        if arguments not in self._costs:
            process = [sys.executable, "-m", "fermifast", *map(str, arguments)]
            self._costs[arguments] = fastest(lambda: time_process(process), tries or self.tries)
        return self._costs[arguments]

    def write(self, output: str, *arguments: object, tries: int | None = None) -> Cost:
        """The cost of a command that writes `output` in the scratch folder."""
        return self.command(*arguments, "-o", self.scratch / output, "--overwrite", tries=tries)

    def path(self, name: str) -> Path:
        seed = "" if self.seed == 1 else f"seed{self.seed}-"
        return self.folder / f"{self.size.prefix}{seed}{name}"

    def _made(self, name: str, *arguments: object) -> Path:
        if not (path := self.path(name)).exists():
            click.echo(f"making {path}", err=True)
            self.folder.mkdir(parents=True, exist_ok=True)
            self.command(*arguments, "-o", path, "--overwrite", tries=1)
        return path

    def _simulated(self, name: str, photons: int, *options: object) -> Path:
        catalog = self.data / "catalogs" / "3fgl.fit.gz"
        if not catalog.exists():
            click.echo(f"no {catalog}: a new sky gets the built-in sources in place of 3FGL's", err=True)
        sources = ["--sources", catalog] if catalog.exists() else []
        return self._made(name, "simulate", "--photons", photons, "--seed", self.seed, *sources, *options)

    @cached_property
    def sky(self) -> Path:
        """The benchmark sky: four years above 1 GeV. Its truth.ecsv and exposure.fits lie beside it."""
        outputs = ["--truth", self.path("truth.ecsv"), "--exposure", self.path("exposure.fits")]
        return self._simulated("sky.fits", self.size.photons, *outputs)

    @cached_property
    def saved_sky(self) -> Path:
        return self._made("sky.ffi", "index", self.sky)

    @cached_property
    def large_sky(self) -> Path:
        """A folder of 208 weekly files, from 100 MeV."""
        options = ["--emin", 100, "--weekly", "--truth", self.path("large-truth.ecsv")]
        return self._simulated("large", self.size.large_photons, *options)

    @cached_property
    def baseline(self) -> float:
        """The CPU nanoseconds per photon–position pair of plain scipy and numpy."""
        if self.baseline_script is None:
            return baseline.nanoseconds_per_pair(self.size.baseline_photons, self.tries)
        return float(subprocess.check_output([sys.executable, self.baseline_script]))
