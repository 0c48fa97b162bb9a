"""`fetch`, against a server of our own on loopback."""

import fcntl
import gzip
import hashlib
import io
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits

from fermifast import InputError
from fermifast.download import fetching, transfer
from fermifast.download.weekly import parse_weeks, weeks_between


def name_of(week, kind="photon", processing=305):
    return f"{kind}/lat_{kind}_weekly_w{week:03d}_p{processing}_v001.fits"


def content_of(seed, table="EVENTS", rows=50000):
    column = fits.Column("TIME", "D", array=np.random.default_rng(seed).random(rows))
    stream = io.BytesIO()
    fits.BinTableHDU.from_columns([column], name=table).writeto(stream, checksum=True)
    return stream.getvalue()


class Handler(BaseHTTPRequestHandler):
    """Serves `server.files`. `server.faults[path]` lists what goes wrong with the next requests for it."""

    def do_GET(self):
        server, path = self.server, unquote(self.path).lstrip("/")
        server.requests.append((path, self.headers.get("Range")))
        fault = server.faults[path].pop(0) if server.faults.get(path) else None
        if callable(fault):
            fault = fault()
        links = "".join(
            f'<a href="{name[len(path) :]}">x</a>\n' for name in server.files if name.startswith(path)
        )
        body = links.encode() if path.endswith("/") else server.files.get(path)
        if isinstance(fault, int) or body is None:
            self.send_error(fault or 404)
            return
        tag, start = f'"{hashlib.sha256(body).hexdigest()}"', 0
        if server.ranges and self.headers.get("Range") and self.headers.get("If-Range") == tag:
            start = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
        if start >= len(body) > 0:
            self.send_error(416)
            return
        self.send_response(206 if start else 200)
        self.send_header("ETag", tag)
        self.send_header("Content-Length", len(body) - start)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        self.end_headers()
        if fault == "corrupt":
            body = body[:9000] + b"oops" + body[9004:]
        self.wfile.write(body[start : start + 70000 if fault == "drop" else None])

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *_: None
    server.url, server.requests, server.faults, server.ranges = (
        f"http://127.0.0.1:{server.server_port}",
        [],
        {},
        True,
    )
    server.files = {name_of(week): content_of(week) for week in (9, 10, 12)}
    server.files |= {
        name_of(week, "spacecraft", 310): content_of(week, "SC_DATA", 10) for week in (9, 10, 12)
    }
    resolve = socket.getaddrinfo

    def only_ours(host, port, *rest):
        assert (host, port) == server.server_address
        return resolve(host, port, *rest)

    monkeypatch.setattr(socket, "getaddrinfo", only_ours)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("FERMIFAST_CACHE", str(tmp_path))
    monkeypatch.setattr(transfer, "PAUSES_S", (0, 0))
    for address in ("WEEKLY_URL", "CALDB_URL", "CATALOG_URL", "DIFFUSE_URL"):
        monkeypatch.setattr(fetching, address, f"{server.url}/not-the-mirror/")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def fetch(server):
    return lambda **options: fetching.fetch(**{"base_url": server.url, "only": "photon"} | options)


@pytest.fixture
def held(tmp_path):
    """The weekly files under their final names."""
    root = tmp_path / "weekly"
    return lambda: {str(path.relative_to(root)): path.read_bytes() for path in root.glob("*/lat_*")}


def test_the_command_gets_both_kinds_and_then_nothing(server, cli, held):
    status, out, err = cli("fetch", "--weeks", "all", "--base-url", server.url)
    assert status == 0 and held() == server.files
    assert out.count("3 downloaded, 0 up to date") == 2 and "no photon file for week 11\n" in err
    assert (
        cli("fetch", "--weeks", "9-10", "--base-url", server.url)[1].count("0 downloaded, 2 up to date") == 2
    )


def test_weeks_by_number_and_date():
    assert parse_weeks("9-11, w020") == parse_weeks([9, "10:11", 20]) == {9, 10, 11, 20}
    assert weeks_between("2008-08-08", "2008-08-13") == {10}
    assert weeks_between("2008-08-07", "2008-08-13T23:00") == {9, 10, 11}
    assert weeks_between(None, "2008-08-05") == {9}


@pytest.mark.parametrize("ranges", [True, False])
def test_drops_and_busy_answers_are_retried(server, fetch, held, ranges):
    server.ranges, server.faults = (
        ranges,
        {name_of(9): ["drop"] * (5 if ranges else 1) + [503], "photon/": [502]},
    )
    fetch(weeks=9)
    assert held() == {name_of(9): server.files[name_of(9)]}
    assert server.requests[3] == (name_of(9), "bytes=65536-")


@pytest.mark.parametrize("changes", [False, True])
def test_a_later_run_resumes_unless_the_file_has_changed(server, fetch, held, changes):
    server.faults[name_of(9)] = ["drop", 503, 503]
    with pytest.raises(InputError, match=r"503.*run it again"):
        fetch(weeks=9)
    assert not held()
    if changes:
        server.files[name_of(9)] = content_of(1)
    fetch(weeks=9)
    assert held()[name_of(9)] == server.files[name_of(9)] and server.requests[-1][1] == "bytes=65536-"


def test_a_download_that_was_interrupted_while_being_checked(server, fetch, held, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fetching, "check_weekly", interrupt)
        fetch(weeks=9)
    assert not held()
    fetch(weeks=9)
    assert held()[name_of(9)] == server.files[name_of(9)]


def test_the_current_week_grows(server, fetch, held):
    fetch(weeks="10-")
    old, server.files[name_of(12)] = server.files[name_of(12)], content_of(1, rows=60000)
    server.faults[name_of(12)] = ["drop", 500, 500]
    with pytest.raises(InputError):
        fetch(weeks="10-")
    assert held()[name_of(12)] == old
    assert list(fetch(weeks="10-")["status"]) == ["up to date", "downloaded"]
    assert held()[name_of(12)] == server.files[name_of(12)]


def test_a_file_that_came_by_other_means_is_kept(server, fetch, tmp_path):
    (tmp_path / "weekly/photon").mkdir(parents=True)
    (tmp_path / "weekly" / name_of(9)).write_bytes(server.files[name_of(9)])
    assert fetch(weeks=9)["status"][0] == "up to date"
    assert fetch(weeks=9, overwrite=True)["status"][0] == "downloaded"


def test_a_listing_that_changes_during_the_run(server, fetch, held, tmp_path):
    fetch(weeks=10)

    def reprocess():
        server.files[name_of(10, processing=306)] = server.files.pop(name_of(10))

    server.faults[name_of(9)] = [reprocess]
    fetch(weeks="9-10")
    assert set(held()) == {name_of(9), name_of(10, processing=306)}
    assert len(list(tmp_path.glob("weekly/photon/superseded/*w010_p305*"))) == 1


def test_a_missing_file_does_not_stop_the_others(server, fetch, held):
    server.faults[name_of(9)] = [404]
    with pytest.raises(InputError, match=r"1 of 3 files.*w009.*404"):
        fetch(weeks="all")
    assert set(held()) == {name_of(10), name_of(12)}


def test_bad_content_never_takes_the_name(server, fetch, held, tmp_path):
    server.faults = {name_of(9): ["corrupt"] * 3, name_of(10): ["corrupt"] * 3}
    server.files[name_of(12)] = b"<html>Please sign in</html>"
    for week, cause in ((9, "fails its checksum"), (12, "not a FITS file")):
        with pytest.raises(InputError, match=cause):
            fetch(weeks=week)
    assert not list(tmp_path.glob("weekly/photon/*"))
    fetch(weeks=9)
    fetch(weeks=10, checksums=False)
    assert held()[name_of(9)] == server.files[name_of(9)] and b"oops" in held()[name_of(10)]


def test_two_fetches_do_not_share_a_file(fetch, tmp_path):
    (tmp_path / "weekly/photon").mkdir(parents=True)
    with (tmp_path / "weekly" / f"{name_of(9).replace('/', '/.')}.part").open("wb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="another `fermifast fetch`"):
            fetch(weeks=9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "say what to fetch"),
        ({"weeks": 3}, "begin in week 9"),
        ({"weeks": "500-"}, "none of the weeks 500-, only 9-10,12"),
        ({"weeks": 9, "tmin": "2009-01-01"}, "not both"),
        ({"tmax": "2005-01-01"}, "outside the mission"),
        ({"irf": "P9"}, "choose among"),
        ({"weeks": 9, "base_url": "mirror"}, "beginning http"),
        ({"weeks": 9, "folder": __file__}, "cannot be written"),
    ],
)
def test_refusals(fetch, options, cause):
    with pytest.raises(InputError, match=cause):
        fetch(**options)


def test_a_page_without_files(server, fetch):
    server.files = {"photon/readme.txt": b""}
    with pytest.raises(InputError, match="lists no files"):
        fetch(weeks=9)


def test_responses_with_a_wrong_digest_are_refused(server, fetch, tmp_path):
    server.files = {f"caldb/{fetching.TABLES}/{name}": b"other" for name in fetching.known_responses()}
    with pytest.raises(InputError, match=r"3 of 3 files.*SHA-256"):
        fetch(irf="P8R3_SOURCE_V2")
    assert not list(tmp_path.rglob("*.fits"))


def test_fetched_responses_are_used(server, data, cli, tmp_path):
    server.files = {str(path.relative_to(data)): path.read_bytes() for path in data.glob("caldb/**/*.fits")}
    assert cli("fetch", "--caldb", "--base-url", server.url)[1].startswith(
        f"{tmp_path / 'caldb'}: 113 downloaded"
    )
    server.requests.clear()
    assert "0 downloaded" in cli("fetch", "--caldb", "--base-url", server.url)[1] and not server.requests
    assert f"P8R3_SOURCE_V3 ({tmp_path / 'caldb'}" in cli("info", data / "photons/cta102")[1]
    assert (tmp_path / "caldb" / fetching.TABLES / "edisp" / "edisp_P8R3_SOURCE_V3_PSF.fits").is_file()


@pytest.mark.parametrize("mirror", [True, False])
def test_the_catalogue_comes_with_every_template_that_it_names(server, data, cli, tmp_path, mirror):
    top, parent = ("catalogs/", "") if mirror else ("not-the-mirror/", "Extended_14years/")
    server.files = {
        f"{top}gll_psc_v35.fit": gzip.decompress((data / "catalogs/4fgl-dr4.fit.gz").read_bytes())
    }
    for path in (data / "catalogs/4fgl-dr4-templates").iterdir():
        server.files[f"{top}{parent}Templates/{path.stem}"] = gzip.decompress(path.read_bytes())
    command = ("fetch", "--catalog", *(("--base-url", server.url) if mirror else ()))
    assert cli(*command)[1].startswith(f"{tmp_path / 'catalogs'}: 1 downloaded")
    extended = fits.getdata(tmp_path / "catalogs/gll_psc_v35.fit", "ExtendedSources")
    named = set(extended["Spatial_Filename"][extended["Spatial_Function"] == "SpatialMap"])
    assert {path.name for path in tmp_path.glob("catalogs/Templates/*.fits")} == named
    server.requests.clear()
    (tmp_path / "catalogs/Templates/W44.fits").write_bytes(b"damaged")
    assert "1 downloaded, 21 up to date" in cli(*command)[1]
    assert len(server.requests) == 1


def test_a_catalogue_with_a_wrong_digest_is_refused(server, fetch, tmp_path):
    server.files = {"catalogs/gll_psc_v35.fit": b"other"}
    with pytest.raises(InputError, match=r"23 of 23 files.*gll_psc_v35.fit.*SHA-256"):
        fetch(catalog=True)
    assert not list(tmp_path.rglob("*.fit*"))


@pytest.fixture
def diffuse_files(data):
    """What the server has: a cut-out under the whole model's name, and three of the isotropic spectra."""
    files = {path.name: path.read_bytes() for path in data.glob("diffuse/iso_P8R3*")}
    cube = gzip.decompress((data / "diffuse/gll_iem_v07-crab.fits.gz").read_bytes())
    return files | {"gll_iem_v07.fits": cube}


@pytest.mark.parametrize("mirror", [True, False])
def test_fetched_diffuse_models_are_the_default(server, diffuse_files, data, cli, tmp_path, mirror):
    top, parent = ("diffuse/", "") if mirror else ("not-the-mirror/", "4fgl/")
    server.files = {top + parent * ("gll" in name) + name: body for name, body in diffuse_files.items()}
    server.faults[f"{top}{parent}gll_iem_v07.fits"] = ["drop"]
    command = ("fetch", "--diffuse", *(("--base-url", server.url) if mirror else ()))
    status, out, err = cli(*command)
    assert status == 0 and out.startswith(f"{tmp_path / 'diffuse'}: 4 downloaded")
    assert "32 isotropic spectra of other classes" in err and "expected SHA-256" in err
    assert "0 downloaded, 4 up to date" in cli(*command)[1]
    err = cli("detect", data / "photons/crab-pass8/ft1.fits.gz", "--emin", "1GeV")[2]
    assert "background: diffuse model gll_iem_v07.fits, with iso_P8R3_SOURCE_V3_v1.txt" in err


@pytest.mark.parametrize(
    ("name", "length"), [("gll_iem_v07.fits", 500_000), ("iso_P8R3_SOURCE_V3_v1.txt", 5)]
)
def test_a_damaged_diffuse_model_is_refused(server, diffuse_files, fetch, tmp_path, name, length):
    server.files = {f"diffuse/{one}": body for one, body in diffuse_files.items()}
    server.files[f"diffuse/{name}"] = diffuse_files[name][:length]
    with pytest.raises(InputError, match=f"1 of 4 files.*{name}"):
        fetch(diffuse=True)
    assert {path.name for path in tmp_path.glob("diffuse/[!.]*")} == diffuse_files.keys() - {name}
