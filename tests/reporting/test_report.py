import base64
import json
import re

import healpy
import numpy as np
import pytest
from astropy.table import Table

from fermifast import Index, InputError, detect, figures, simulate
from fermifast.io.healpix_maps import read_map, write_map
from fermifast.io.tables import write_table
from fermifast.reporting.building import report

HOSTILE = '</script><!--<img src=x onerror="document.title=1">$\\bad{$'


def catalogue(count):
    rng = np.random.default_rng(1)
    table = Table({"name": np.array([HOSTILE if i == 1 else f"source {i}" for i in range(count)], dtype=str)})
    table["ra"], table["dec"] = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    table["r95"], table["ts"] = rng.uniform(0.02, 0.1, count), np.sort(25 / rng.random(count))[::-1]
    table["flags"] = np.where(np.arange(count) % 10 == 9, "edge", "")
    table.meta.update(EMIN=1000.0, TMIN=3e8, FILES=[HOSTILE], NOTICES=[HOSTILE])
    return table


def embedded(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text(encoding="utf-8"))[1])


def test_sorting_searching_and_close_ups(visit, tmp_path):
    table = catalogue(50)
    table["ra"][1], table["dec"][1] = 100, 0
    write_map(
        tmp_path / "ts.fits",
        512,
        [healpy.ang2pix(512, 100.45, 0.45, nest=True, lonlat=True)],
        {"TS": [99.0]},
        {},
    )
    report(
        table,
        reference=table[:30],
        map=tmp_path / "ts.fits",
        title=HOSTILE,
        output=tmp_path / "a b.html",
        quiet=True,
    )
    page = visit(tmp_path / "a b.html")
    assert page.column("name") == list(table["name"][:20])
    assert HOSTILE in page.find("#settings").text
    assert page.search("edge ts > 30") == list(table["name"][(table["flags"] == "edge") & (table["ts"] > 30)])
    assert page.search("no such thing") == []
    assert page.search("ONERROR") == [HOSTILE]

    page.find("#table tbody tr").click()
    assert page.find("#close-up-name").text == HOSTILE
    assert page.warm_centre() == pytest.approx([-0.52, -0.52], abs=0.12)  # north-east is up and to the left
    page.find("#close-up-close").click()
    assert not page.find("#close-up").is_displayed()

    page.search(" ")
    for order in (1, -1):
        page.find("th[data-column=dec]").click()
        assert page.column("name") == list(table["name"][np.argsort(table["dec"])[::order]][:20])
    page.find("#next").click()
    assert page.find("#count").text == "21–40 of 50"
    page.find("#unmatched").click()
    assert set(page.column("name")) == set(table["name"][30:])
    assert page.driver.title == HOSTILE
    page.assert_clean()


def test_an_empty_catalogue(visit, tmp_path):
    report(catalogue(0), reference=catalogue(20), output=tmp_path / "a.html", quiet=True)
    page = visit(tmp_path / "a.html")
    assert page.find("#count").text == "No sources"
    page.assert_clean()


def test_the_real_2fhl_run(visit, data, cli, tmp_path):
    photons, catalog, ts_map = (
        data / "photons" / "2fhl" / "ft1.fits.gz",
        tmp_path / "a.fits",
        tmp_path / "ts.fits",
    )
    assert cli("detect", photons, "--method", "flat", "--nside", 256, "-o", catalog, "--map", ts_map)[0] == 0
    inputs = ["--reference", data / "catalogs" / "2fhl.fit.gz", "--map", ts_map, "--photons", photons]
    assert cli("report", catalog, *inputs, "-o", tmp_path / "a.html")[0] == 0
    page = visit(tmp_path / "a.html")
    page.find("th[data-column=ts]").click()
    scores = [float(cell) for cell in page.column("ts")]
    assert scores == sorted(scores)
    assert len(page.search("mkn 421")) == 1
    page.find("#table tbody tr").click()
    assert "2FHL J1104.4+3812" in page.find("#close-up-values").text
    assert "photons, from" in page.find("#close-up-caption").text
    assert page.warm_centre() == pytest.approx([0, 0], abs=0.1)
    page.assert_clean()


def test_five_thousand_sources_stay_under_15_mb(tmp_path):
    table, rng = catalogue(5000), np.random.default_rng(2)
    for i in range(25):
        table[f"extra{i}"] = rng.random(5000)
    write_map(tmp_path / "ts.fits", 256, None, {"TS": rng.exponential(3, 12 * 256**2).astype("f4")}, {})
    report(table, reference=table[::2], map=tmp_path / "ts.fits", output=tmp_path / "a.html", quiet=True)
    assert len(embedded(tmp_path / "a.html")["pictures"]) == 5000
    assert (tmp_path / "a.html").stat().st_size < 15e6


@pytest.mark.parametrize("saved_emin", [None, 100, 1000])
def test_photons_are_read_with_the_catalogues_cuts(tmp_path, saved_emin):
    photons = Table({"ra": [100.2, 100.0, 130], "dec": [0.0, 0.1, 0], "energy": [1e4, 500, 1e4]})
    if saved_emin:
        Index(photons, emin=saved_emin, quiet=True).save(photons := tmp_path / "sky.ffi")
    table = Table({"ra": [100.0], "dec": [0.0]}, meta={"EMIN": 1000.0, "COVERAGE": "all-sky"})
    report(table, photons=photons, output=tmp_path / "a.html", quiet=True)
    data = embedded(tmp_path / "a.html")
    text, total = data["pictures"]["0"]
    east, north = np.frombuffer(base64.b64decode(text)[:4], "<i2") / 32767 * data["halfWidth"][0]
    assert (total, east, north) == pytest.approx((1, 0.2, 0), abs=0.003)


def test_refusals(cli, tmp_path):
    write_table(catalogue(3), path := tmp_path / "a.ecsv")
    with pytest.raises(InputError, match="suffix"):
        report(path, output=tmp_path / "a.pdf")
    for option in (["--map", path], ["--reference", tmp_path / "none"], ["--radius", 1]):
        status, _, err = cli("report", path, "-o", tmp_path / "a.html", *option)
        assert (status, err.count("\n")) == (2, 1)
    assert not (tmp_path / "a.html").exists()


def test_new_sources_come_first_and_the_residuals_are_shown(visit, cli, tmp_path):
    sources = {"name": ["old", "fresh"], "ra": [150.0, 152.0], "dec": [30.0, 31.0], "n_photons": [500, 80]}
    sky = simulate(sources=sources, background="isotropic", region="circle(150,30,5)", weeks=50, quiet=True)
    files = {name: tmp_path / f"{name}.fits" for name in ("output", "map", "residuals")}
    table = detect(sky.photons, known=Table(sky[:1]["name", "ra", "dec"]), quiet=True, **files)
    maps = ("--map", files["map"], "--residuals", files["residuals"])
    assert cli("report", files["output"], *maps, "-o", tmp_path / "a.html")[0] == 0
    page = visit(tmp_path / "a.html")
    assert table["name"][0] == "old" and page.column("name") == list(table["name"][::-1])
    assert page.column("nearest_known") == ["old", ""] and page.search("old") == ["old"]
    assert len(page.driver.find_elements("css selector", "#residuals img")) == 3
    page.assert_clean()

    # Pixels are well below the 68% radius at a few GeV, and the figure shows no steps between them.
    assert healpy.nside2resol(read_map(files["map"]).nside, arcmin=True) < 6
    image = figures.residuals(files["residuals"], show="model").axes[0].images[0].get_array()
    assert len(np.unique(image[len(image) // 2].compressed())) > 0.9 * image[len(image) // 2].count()
    for swapped, cause in (
        (("--map", maps[3]), "--residuals"),
        (("--residuals", maps[1]), "no column COUNTS"),
    ):
        status, _, err = cli("report", files["output"], *swapped, "-o", tmp_path / "b.html")
        assert status == 2 and cause in err
