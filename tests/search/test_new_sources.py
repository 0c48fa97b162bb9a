"""What a new row says of itself: its error circle, its nearest known source and its candidates."""

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.io.table_columns import has_flag
from fermifast.sky.frames import separation
from fermifast.sky.neighbours import nearest


def test_new_rows_name_their_nearest_known_source(field, tmp_path):
    known = Table({"name": ["bright", "unseen"], "ra": [150.0, 154.0], "dec": [30.0, 32.5]})
    first = fermifast.detect(field.photons, known=known, save_model=tmp_path / "a.sky", quiet=True)
    for table in (first, fermifast.detect(field.photons, model=tmp_path / "a.sky", quiet=True)):
        is_new = has_flag(table, "new")
        gaps = separation(
            table["ra"][is_new][:, None], table["dec"][is_new][:, None], known["ra"], known["dec"]
        )
        assert list(table["nearest_known"][is_new]) == list(known["name"][gaps.argmin(axis=1)])
        assert set(table["nearest_known"][is_new]) == {"bright", "unseen"}
        np.testing.assert_allclose(table["known_separation"][is_new], gaps.min(axis=1), atol=0.005)
        assert (
            list(table["nearest_known"][~is_new]) == [""]
            and np.isnan(table["known_separation"][~is_new]).all()
        )


def test_candidates_come_with_their_offsets_chances_and_rivals():
    rng = np.random.default_rng(1)
    # 100 to a square degree in the north, and 1 in the south.
    ra, dec = rng.uniform(98, 102, 1600), rng.uniform(8, 12, 1600)
    ra, dec = np.r_[ra, rng.uniform(90, 110, 400)], np.r_[dec, rng.uniform(-20, 0, 400)]
    keep = (separation(ra, dec, 100, 10) > 0.07) & (separation(ra, dec, 100, -10) > 0.5)
    reference = Table({"ra": np.r_[100, 100, 100, ra[keep]], "dec": np.r_[10.03, 9.95, -10.03, dec[keep]]})
    reference["name"], reference["z"] = (
        [f"c{k}" for k in range(len(reference))],
        np.arange(len(reference)) / 10,
    )
    rows = Table({"ra": [100.0, 100.0, 300.0], "dec": [10.0, -10.0, 0.0], "r95": [0.05, 0.02, 0.05]})
    found = fermifast.compare(rows, reference, region="all-sky", quiet=True)
    assert list(found["match_name"]) == ["c0", "c2", ""] and list(found["other_candidates"]) == ["c1", "", ""]
    np.testing.assert_allclose(found["match_offset"], [0.6, 1.5, np.nan], rtol=1e-3)
    np.testing.assert_allclose(found["match_redshift"], [0, 0.2, np.nan])
    ratios = found["match_chance"][:2] / -np.expm1(-np.pi * 0.03**2 * np.array([100, 1]))
    assert ((ratios > 0.5) & (ratios < 2)).all() and np.isnan(found["match_chance"][2])
    assert (
        "match_redshift"
        not in fermifast.compare(found, reference["ra", "dec"], region="all-sky", quiet=True).colnames
    )


def test_real_blazars_lie_inside_the_error_circles(data):
    """Above 50 GeV most sources have under ten photons, and the PSF is at its least certain."""
    options = {"caldb": data / "caldb", "match": data / "catalogs/bzcat5.csv", "quiet": True}
    table = fermifast.detect(data / "photons/2fhl/ft1.fits.gz", **options)
    offsets = table["match_offset"][table["matched"] & ~has_flag(table, "extended")]
    assert len(offsets) > 180 and 0.92 < np.mean(offsets < 1) < 0.98
    # Mrk 421's photons alone would place it better than the LAT is pointed.
    assert table["match_name"][0] == "5BZBJ1104+3812" and 0.0068 < table["r95"][0] < 0.01


@pytest.mark.parametrize(("emin", "photons"), [(1000, 25), (30_000, 5)])
def test_faint_simulated_sources_lie_inside_theirs(simulate_field, emin, photons):
    ra, dec = (values.ravel() for values in np.meshgrid(np.arange(130, 171, 2.0), np.arange(-20, 21, 2.0)))
    sources = Table(
        {"ra": ra, "dec": dec, "n_photons": np.full(len(ra), photons), "index": np.full(len(ra), 2.1)}
    )
    sky = simulate_field(sources=sources, region="circle(150,0,30)", emin=emin, seed=7)
    table = fermifast.detect(sky.photons, quiet=True)
    offsets = nearest(table["ra"], table["dec"], ra, dec)[1][:, 0]
    counted = (offsets < 0.2) & ~has_flag(table, "extended")
    assert counted.sum() > 200 and 0.92 < np.mean((offsets < table["r95"])[counted]) < 0.99
