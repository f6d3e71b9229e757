import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from sdla_xr import Link
from tests.viz.browser_page import FLAGS, BrowserPage

DATASETS = Path(__file__).parents[2] / "datasets"


@pytest.fixture(scope="session")
def demo_link():
    return Link.from_file(DATASETS / "backplane" / "link.toml")


@pytest.fixture(scope="session")
def demo(demo_link):
    return demo_link.run()


@pytest.fixture
def demo_folder(tmp_path):
    return shutil.copytree(DATASETS / "backplane", tmp_path / "demo")


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not found:
        pytest.skip("there is no chromium on PATH to open the dashboard in")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Open a page, which must log no error and ask nothing of the outside."""
    visits = []

    def open_page(address, **options):
        visits.append(
            BrowserPage(
                browser, address.as_uri() if isinstance(address, Path) else address, **options
            )
        )
        return visits[-1]

    yield open_page
    problems = [problem for one in visits for problem in one.problems]
    for one in visits:
        one.page.close()
    assert problems == []


@contextmanager
def _serving(*arguments, folder=None):
    command = [sys.executable, "-c", "from sdla_xr.cli import main; main()"]
    command += [*map(str, arguments), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder) as server:
        try:
            yield server.stdout.readline().split()[1]
        finally:
            server.terminate()


@pytest.fixture
def served():
    """Run a command that serves, and give its address. It stops with the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(_serving(*arguments, **options))
