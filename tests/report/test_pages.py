import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from brainseg_torch.cli.main import main
from brainseg_torch.report.cohort_page import cohort_page

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def page():
    chromium = shutil.which("chromium")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()


def test_both_pages_work_offline_for_a_subject_named_script(page, scan_file, tmp_path):
    table = f"subject,image\n<script>,{scan_file}\n<img src=x>,gone.nii\n"
    (tmp_path / "t.csv").write_text(table)
    assert main(["segment", "--cohort", str(tmp_path / "t.csv"), "-o", str(tmp_path)]) == 1
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "index.html").as_uri())
    assert page.inner_text("#failures b") == "<img src=x>"
    page.wait_for_function("document.querySelector('td img').naturalWidth > 0")
    page.click("tbody a")
    assert page.inner_text("h1") == "<script>" and page.locator("script").count() == 0
    page.wait_for_function("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.locator(".outline:visible").count() == 9
    page.click("text=Show outlines")
    assert page.locator(".outline:visible").count() == 0
    assert all(url.startswith(("file:", "data:")) for url in requests)


def test_a_thousand_subjects_sort_and_the_outlier_comes_first(page):
    summaries = {
        f"s{n}": {"volumes_ml": {"gm": 950 + n * 7 % 100}, "warnings": []} for n in range(1000)
    }
    summaries["s500"]["volumes_ml"]["gm"] = 2000
    page.set_content(cohort_page(summaries, {}, set()))
    assert page.inner_text("tbody td") == "s500"
    page.click("text=gm ml")
    volumes = [float(text) for text in page.locator("tbody td:nth-child(3)").all_text_contents()]
    assert len(volumes) == 1000 and volumes == sorted(volumes)
