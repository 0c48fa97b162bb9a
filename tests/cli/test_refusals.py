"""Bad input gets one line and exit status 2, and leaves no output."""

import shlex

import pytest
from astropy.io import fits

import fermifast


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad")
    options = {"sources": "none", "glow": "isotropic", "region": "circle(10,20,5)", "quiet": True}
    fermifast.simulate(photons=2000, weeks=1, output=folder / "good.fits", **options)
    content = (folder / "good.fits").read_bytes()
    (folder / "cut.fits").write_bytes(content[: len(content) // 2])
    (folder / "claims.fits").write_bytes(
        content.replace(b"=                 2000", b"=        2000000000000", 1)
    )
    (folder / "text.fits").write_text("<html>Not found</html>")
    (folder / "empty.fits").touch()
    (folder / "no-energy.csv").write_text("ra,dec,energy\n10,20,\n11,21,\n")
    (folder / "far.csv").write_text("ra,dec\n200,-40\n")
    with fits.open(folder / "good.fits") as hdus:
        hdus["EVENTS"].columns.change_name("DEC", "OTHER")
        hdus.writeto(folder / "no-dec.fits")
    return folder


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("detect missing.fits", "missing.fits: no such file"),
        ("detect cut.fits", "truncated"),
        ("detect claims.fits", "truncated"),
        ("detect text.fits", "text.fits: is not a FITS file"),
        ("detect empty.fits", "empty.fits: is empty"),
        ("detect no-dec.fits", "DEC"),
        ("detect no-energy.csv", "column energy has no values"),
        ("detect good.fits --emin 990GeV", "no photons are left"),
        ("detect good.fits --emin fast", "--emin"),
        ("detect good.fits --tmin 2020-01-01", "leave no good time"),
        ("detect good.fits --nside 100", "power of two"),
        ("detect good.fits --nside 1048576", "power of two"),
        ("detect good.fits --nside 0", "power of two"),
        ("detect good.fits --min-ts nan", "--min-ts"),
        ("detect good.fits --threads 0", "--threads"),
        ("detect good.fits --containment 1", "--containment"),
        ("detect good.fits --holes", "needs --method flat"),
        ("detect good.fits --method flat --glow glow.fits", "needs --method deep"),
        ("detect good.fits --method flat --save-background b.fits", "--save-background needs --method deep"),
        ("detect good.fits --glow a.fits --save-background b.fits", "older name"),
        ("bootstrap good.fits --min-fraction 2", "--min-fraction must lie"),
        ("bootstrap good.fits --min-share 2", "--min-share must lie"),
        ("bootstrap good.fits --min-share 0.1 --min-fraction 0.1", "older name"),
        ("detect good.fits --region circle(200,-40,3)", "lies outside the photons"),
        ("detect good.fits --region square", "circle("),
        ("detect good.fits --map out.fits", "given as --map and also as --output"),
        ("detect good.fits --map good.fits --overwrite", "also as an input"),
        ("detect good.fits --match text.fits", "text.fits"),
        ("detect good.fits --caldb nowhere", "--caldb nowhere"),
        ("detect good.fits --exposure good.fits", "not a usable exposure map"),
        ("detect good.fits --ltcube good.fits", "livetime cube"),
        ("detect good.fits --spacecraft good.fits", "good.fits"),
        ("detect good.fits --diffuse good.fits", "not a usable diffuse model"),
        ("detect good.fits --isotropic far.csv", "needs --diffuse"),
        ("detect good.fits --speed 11", "--speed"),
        ("probe good.fits --positions far.csv", "every position lies outside"),
        ("probe good.fits", "--positions"),
        ("weights good.fits cut.fits --positions far.csv", "exactly one"),
        ("exposure good.fits", "needs --spacecraft or --ltcube"),
        ("simulate --photons 0", "--photons"),
        ("simulate --emin 2TeV", "--emin"),
        ("simulate --sources far.csv", "neither a flux nor n_photons"),
    ],
)
def test_one_line(folder, cli, monkeypatch, command, cause):
    monkeypatch.chdir(folder)
    before = set(folder.iterdir())
    status, out, err = cli(*shlex.split(command), "-o", "out.fits", "--quiet")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize("method", ["flat", "deep"])
@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv", "vot", "reg"])
def test_finding_nothing_is_a_success(folder, cli, tmp_path, method, suffix):
    output = tmp_path / f"none.{suffix}"
    status, out, err = cli("detect", folder / "good.fits", "--method", method, "-o", output, "--quiet")
    assert (status, out, err) == (0, f"0 sources in {output}\n", "")
    assert "already exists" in cli("detect", folder / "good.fits", "-o", output)[2]
