import os
from pathlib import Path

import pytest

from fermifast.cli import main

DATA = Path(os.environ.get("FERMIFAST_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that lacks its data or a tool")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)


def _refuse_skip(report, config):
    if report.skipped and not hasattr(report, "wasxfail") and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"--no-skips: {report.longrepr[2]}"
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.real_data)


@pytest.fixture(scope="session")
def data():
    """The folder of real photons, responses and catalogues."""
    if not (DATA / "photons").is_dir():
        pytest.skip("no real data: put it in ../shared/data or set FERMIFAST_TEST_DATA")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def _no_user_responses(tmp_path_factory):
    """Keep the developer's own CALDB, diffuse models and download cache out of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("CALDB", raising=False)
        patch.delenv("FERMI_DIFFUSE_DIR", raising=False)
        patch.setenv("FERMIFAST_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def cli(capsys):
    """Run a command in this process; returns (exit status, standard output, standard error)."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
