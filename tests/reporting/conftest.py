import pytest

from tests.reporting.browser import Page, launch


@pytest.fixture(scope="session")
def driver():
    browser = launch()
    if browser is None:
        pytest.skip("chromium and chromedriver are not installed")
    yield browser
    browser.quit()


@pytest.fixture
def open_page(driver):
    """Opens a file. Whatever the test then does, the page may log no error and ask for nothing but itself."""
    opened = []

    def check():
        if opened:
            page, path = opened.pop()
            assert page.errors() == []
            assert page.requests() == [path.as_uri()]

    def open_one(path, **options):
        check()
        opened.append((Page(driver, path, **options), path))
        return opened[0][0]

    yield open_one
    check()
