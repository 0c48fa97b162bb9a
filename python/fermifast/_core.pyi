"""The Rust core. Arrays must be contiguous and of exactly these types; angles are in degrees."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

_F32: TypeAlias = NDArray[np.float32]
_F64: TypeAlias = NDArray[np.float64]
_I64: TypeAlias = NDArray[np.int64]
_U8: TypeAlias = NDArray[np.uint8]
_U32: TypeAlias = NDArray[np.uint32]
_Arrays: TypeAlias = Mapping[str, NDArray[Any]]
_Progress: TypeAlias = Callable[[float, str], object] | None

class _Sky(Protocol):
    @property
    def psf(self) -> Psf: ...
    @property
    def trees(self) -> Sequence[_Arrays]: ...
    @property
    def weights(self) -> _U8 | None: ...
    @property
    def counts(self) -> _F32 | None: ...

class _CurveStyle(Protocol):
    @property
    def false_alarm(self) -> float | None: ...
    @property
    def adaptive(self) -> float | None: ...
    @property
    def free_index(self) -> bool: ...

class _Region(Protocol):
    @property
    def pieces(self) -> Sequence[_F64]: ...

__all__ = [
    "Cells",
    "Grid",
    "History",
    "Measurements",
    "Model",
    "Psf",
    "Variations",
    "Windows",
    "__version__",
    "arrange",
    "blank_model",
    "draw_background",
    "encode",
    "flat_map",
    "flat_probe",
    "flat_refine",
    "flat_statistics",
    "flux_points",
    "grid_near",
    "keep_near",
    "model_state",
    "nearest",
    "on_photons",
    "pairs_within",
    "photon_radii",
    "photon_weights",
    "residuals",
    "restore_model",
    "rows_near",
    "rows_read",
    "search_at",
    "simd_level",
    "simd_levels",
    "stack",
    "take",
    "tiles_near",
    "usual_sky",
]

__version__: str

# runner.rs

def simd_level() -> str: ...
def simd_levels() -> list[str]: ...

# index.rs

@final
class Psf:
    def __new__(
        cls,
        energy_edges: _F64,
        cos_edges: _F64,
        type_bits: Sequence[int],
        king: _F64,
        scale: _F64,
        containment: float,
        threads: int,
    ) -> Self: ...

def arrange(psf: Psf, photons: _Arrays, threads: int, progress: _Progress) -> tuple[_U32, _U32]: ...
def take(column: _U8, order: _U32, out: _U8, threads: int) -> None: ...
def encode(psf: Psf, photons: _Arrays, nodes: _U32, threads: int) -> dict[str, NDArray[Any]]: ...
def photon_radii(psf: Psf, photons: _Arrays) -> _F32: ...

@final
class Cells:
    def __new__(cls, psf: Psf, emin: float, emax: float, bins: int) -> Self: ...
    def __len__(self) -> int: ...
    def sizes(self) -> _F64: ...
    def add(self, photons: _Arrays, times: int, threads: int) -> None: ...
    def take_points(
        self, coverage: _Region, threads: int, progress: _Progress
    ) -> dict[str, NDArray[Any]]: ...

def rows_near(tree: _Arrays, ra: _F64, dec: _F64, scale: float, pad: float) -> _U32: ...
def rows_read(tree: _Arrays, ra: _F64, dec: _F64, scale: float, pad: float) -> _U32: ...

# flares.rs

class _Observed(Protocol):
    @property
    def model(self) -> Model: ...
    @property
    def sky(self) -> _Sky: ...
    @property
    def times(self) -> Sequence[_F64]: ...

class _Cuts(Protocol):
    @property
    def edges(self) -> _F64: ...
    @property
    def slices(self) -> _I64 | None: ...

@final
class Variations: ...

@final
class Windows:
    def __new__(
        cls,
        observed: _Observed,
        cuts: Sequence[_Cuts],
        gti: _F64,
        history: History | None,
        is_usual: bool,
        threads: int,
    ) -> Self: ...
    def chance(self, observed: _Observed, grid: Grid, threads: int, progress: _Progress) -> _F64: ...
    def peaks(
        self,
        observed: _Observed,
        grid: Grid,
        chance: _F64,
        expected: float,
        part: tuple[int, int],
        threads: int,
        progress: _Progress,
    ) -> _F64: ...
    def flares(
        self, observed: _Observed, chance: _F64, peaks: _F64, threads: int, progress: _Progress
    ) -> dict[str, _F64]: ...
    def variations(
        self, observed: _Observed, targets: _F64, threads: int, progress: _Progress
    ) -> Variations: ...
    def curves(
        self,
        observed: _Observed,
        variations: Variations,
        targets: _F64,
        style: _CurveStyle,
        threads: int,
        progress: _Progress,
    ) -> tuple[dict[str, _F64], dict[str, _F64]]: ...

def on_photons(
    model: Model, sky: _Sky, energies: Sequence[_F32], threads: int, progress: _Progress
) -> Model: ...
def usual_sky(
    model: Model, sky: _Sky, energy: _F32, time: _F64, grid: Grid, threads: int, progress: _Progress
) -> Model: ...
def photon_weights(model: Model, sky: _Sky, count: int, threads: int) -> list[tuple[_U32, _F32]]: ...
def tiles_near(grid: Grid, ra: _F64, dec: _F64, radius: float) -> Grid: ...
def search_at(
    model: Model,
    sky: _Sky,
    region: _Region,
    ra: _F64,
    dec: _F64,
    nside: int,
    min_ts: float,
    rescan: bool,
    threads: int,
    progress: _Progress,
) -> None: ...

# geometry.rs

def nearest(ra: _F64, dec: _F64, ref_ra: _F64, ref_dec: _F64, k: int, threads: int) -> tuple[_I64, _F64]: ...
def pairs_within(
    ra: _F64, dec: _F64, ref_ra: _F64, ref_dec: _F64, radius: float, threads: int
) -> tuple[_I64, _I64, _F64]: ...

# livetime.rs

@final
class History:
    def __new__(
        cls,
        pointing: object,
        passes: NDArray[np.bool_],
        gti: _F64,
        area: Sequence[Sequence[float]],
        limits: Sequence[float],
        threads: int,
    ) -> Self: ...
    def __len__(self) -> int: ...
    def seconds(self) -> float: ...
    def exposures(self, target: Sequence[float], edges: _F64, threads: int) -> _F64: ...
    def times_at(self, target: Sequence[float], wanted: _F64, threads: int) -> _F64: ...
    def by_angle(self, targets: _F64, edges: _F64 | None, nodes: int, threads: int) -> _F64: ...

# flat.rs

@final
class Grid:
    def __new__(cls, nside: int, coverage: _Region, region: _Region, margin: float) -> Self: ...
    def __len__(self) -> int: ...
    def pixels(self) -> _I64: ...
    def positions(self, pixels: _I64, threads: int) -> _F64: ...
    def peaks(self, values: _F32, sign: float, threshold: float, threads: int) -> _I64: ...

def flat_statistics(sky: _Sky, edges: _Region, grid: Grid, threads: int, progress: _Progress) -> _F32: ...
def flat_map(
    sky: _Sky, edges: _Region, grid: Grid, within: _Region, threads: int, progress: _Progress
) -> _F32: ...
def flat_probe(sky: _Sky, edges: _Region, ra: _F64, dec: _F64, threads: int, progress: _Progress) -> _F32: ...
def flat_refine(
    sky: _Sky, edges: _Region, ra: _F64, dec: _F64, threads: int, progress: _Progress
) -> _F64: ...

# model.rs, known.rs and sources.rs

class _Folding(Protocol):
    @property
    def edges(self) -> _F64: ...
    @property
    def true_energies(self) -> _F64: ...
    @property
    def weights(self) -> _F64: ...
    @property
    def psf_scale(self) -> _F64: ...
    @property
    def psf_error(self) -> float: ...

@final
class Measurements:
    def arrays(self) -> dict[str, _F64]: ...

@final
class Model:
    def __new__(
        cls,
        sky: _Sky,
        energies: Sequence[_F32],
        folding: _Folding,
        exposure: _F32,
        coverage: _Region,
        edges: _Region,
        threads: int,
    ) -> Self: ...
    @property
    def pivot(self) -> float: ...
    def background_axes(self) -> tuple[_F64, _F64, _F64]: ...
    def background_parts(self) -> tuple[_F64, _F64]: ...
    def set_template(
        self, template: _F32, sharpening: _F32, first_band: int, fine: Sequence[_F32], threads: int
    ) -> None: ...
    def set_known(self, sky: _Sky, known: object, threads: int) -> None: ...
    def restore_background(self, state: _F32, threads: int) -> None: ...
    def fit_known(self, sky: _Sky, threads: int, progress: _Progress) -> None: ...
    def hold_targets(self, sky: _Sky, ra: _F64, dec: _F64, threads: int, progress: _Progress) -> None: ...
    def sources(self) -> dict[str, _F64]: ...
    def fold(self, ra: _F64, dec: _F64, spectra: _F64) -> dict[str, _F64]: ...
    def search(
        self,
        sky: _Sky,
        region: _Region,
        nside: int,
        min_ts: float,
        extra_rounds: int,
        threads: int,
        progress: _Progress,
    ) -> int: ...
    def with_added(self, sky: _Sky, energy: _F32, threads: int) -> Model: ...
    def search_near(
        self, sky: _Sky, ra: _F64, dec: _F64, nside: int, min_ts: float, threads: int
    ) -> None: ...
    def measure(
        self, sky: _Sky, min_ts: float, band_bins: int, threads: int, progress: _Progress
    ) -> Measurements: ...
    def probe(
        self,
        sky: _Sky,
        ra: _F64,
        dec: _F64,
        known: _I64,
        refine: bool,
        band_bins: int,
        threads: int,
        progress: _Progress,
    ) -> Measurements: ...
    def adopt(self, sky: _Sky, measured: Measurements, threads: int) -> list[tuple[_U32, _F32]]: ...
    def ts_map(self, sky: _Sky, grid: Grid, threads: int, progress: _Progress) -> _F32: ...
    def background(self, ra: _F64, dec: _F64, threads: int) -> _F32: ...

def model_state(model: Model) -> tuple[_F32, _F64]: ...
def restore_model(model: Model, sky: _Sky, background: _F32, sources: _F64, threads: int) -> None: ...
def blank_model(
    model: Model, sky: _Sky, energies: Sequence[_F32], with_known: bool, threads: int
) -> Model: ...
def keep_near(model: Model, ra: _F64, dec: _F64, radius: float) -> None: ...
def draw_background(model: Model, seed: int, threads: int) -> tuple[_F32, _F32, NDArray[np.uint16]]: ...
def residuals(
    model: Model, sky: _Sky, region: _Region, threads: int, progress: _Progress
) -> tuple[int, Grid, _F32]: ...
def flux_points(
    model: Model,
    sky: _Sky,
    energy: _F32,
    measured: Measurements,
    targets: Sequence[object],
    threads: int,
    progress: _Progress,
) -> dict[str, NDArray[Any]]: ...
def stack(
    model: Model,
    sky: _Sky,
    members: object,
    blanks: object,
    index: float | None,
    seed: int,
    threads: int,
    progress: _Progress,
) -> dict[str, NDArray[Any]]: ...
def grid_near(nside: int, ra: _F64, dec: _F64, radius: float) -> Grid: ...
