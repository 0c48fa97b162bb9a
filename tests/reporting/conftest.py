import json
import shutil
from functools import partial

import pytest


@pytest.fixture(scope="session")
def browser():
    """Headless Chromium, cut off from the network."""
    webdriver = pytest.importorskip("selenium.webdriver", reason="the browser tests need selenium")
    binary = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver_path = shutil.which("chromedriver")
    if not (binary and driver_path):
        pytest.skip("the browser tests need Chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    # Containers give Chromium no sandbox and little shared memory.
    for flag in (
        "headless=new",
        "no-sandbox",
        "disable-dev-shm-usage",
        "window-size=1400,1000",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    driver = webdriver.Chrome(options, webdriver.ChromeService(driver_path))
    yield driver
    driver.quit()


class Page:
    def __init__(self, driver, path):
        self.driver, self.address = driver, path.as_uri()
        driver.get_log("performance")
        driver.get(self.address)

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def column(self, name):
        return self.driver.execute_script(
            "const i = document.querySelector(`th[data-column=${arguments[0]}]`).cellIndex;"
            "return [...document.querySelectorAll('#table tbody tr')].map(row => row.cells[i].textContent)",
            name,
        )

    def search(self, text):
        self.driver.execute_script("arguments[0].select()", self.find("#search"))
        self.find("#search").send_keys(text)
        return self.column("name")

    def warm_centre(self):
        """The mean place of the close-up's red and yellow dots, from -1 to 1, rightwards and downwards."""
        return self.driver.execute_script(
            "const c = document.querySelector('canvas'), n = c.width;"
            "const d = c.getContext('2d').getImageData(0, 0, n, n).data;"
            "let x = 0, y = 0, k = 0;"
            "for (let i = 0; i < n * n; i++)"
            "  if (d[4 * i] > d[4 * i + 2] + 60) { x += i % n; y += i / n; k++; }"
            "return [2 * x / k / n - 1, 2 * y / k / n - 1]"
        )

    def assert_clean(self):
        assert self.driver.get_log("browser") == []
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        asked = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
        ours = {request["request"]["url"] for request in asked if request["documentURL"] == self.address}
        assert {url for url in ours if not url.startswith("data:")} == {self.address}
        assert self.driver.execute_script(
            "return [...document.images].every(image => image.naturalWidth > 0)"
        )


@pytest.fixture
def visit(browser):
    """Opens a file as a `Page`."""
    return partial(Page, browser)
