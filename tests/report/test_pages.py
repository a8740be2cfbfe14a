import base64
import csv
import io
import json
import os
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
import torch
from PIL import Image
from playwright.sync_api import sync_playwright

from brainseg_torch.batch.overview import write_overview
from brainseg_torch.cli.main import main
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Figure
from brainseg_torch.report import cohort_page as cohort
from brainseg_torch.report.abridged import abridge_all
from brainseg_torch.report.colours import colour
from brainseg_torch.report.scan_page import scan_page

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def page():
    chromium = shutil.which("chromium")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()


def drawn(page, viewer=0):
    """What the three canvases of a viewer show."""
    page.wait_for_function("!document.querySelector('[aria-busy=true]')")
    canvases = page.locator(".viewer").nth(viewer).locator("canvas")
    return canvases.evaluate_all("all => all.map(canvas => canvas.toDataURL())")


def cohort_page(summaries, *others):
    return cohort.cohort_page(abridge_all(summaries), *others)


def page_of(result, summary=None, **more):
    image = Volume(result.corrected, torch.tensor(result.affine))
    maps = {"log_bias": 0 * image.data[0], "labels": result.labels, "posterior": result.posteriors}
    return scan_page(summary or result.summary, image=image, **maps, **more)


def pixels(url):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))))[..., :3]


def test_both_pages_work_offline_for_a_subject_named_script(page, scan_file, tmp_path):
    table = f"subject,image\n<script>&lt;,{scan_file}\nb,<img src=x>.nii\n"
    (tmp_path / "t.csv").write_text(table)
    assert main(["segment", "--cohort", str(tmp_path / "t.csv"), "-o", str(tmp_path)]) == 1
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "index.html").as_uri())
    assert "<img src=x>.nii does not exist" in page.inner_text("#failures")
    assert page.inner_text("#review .name") == "_script_&lt;"
    page.wait_for_function("document.querySelector('.picture').naturalWidth > 0")
    assert "1 scan was processed" in page.inner_text("#methods")
    with page.expect_download() as download:
        page.keyboard.press("s")
    assert "\nb\tfailed\n" in download.value.path().read_text()
    page.click("tbody a")
    assert page.inner_text("h1") == "_script_&lt;"
    page.wait_for_function("[...document.images].every(image => image.naturalWidth > 0)")
    page.click("summary:has-text('Quality metrics')")
    assert re.search(r"with CSF\s+\d+ ml\s+750 ml to 2400 ml", page.inner_text("#quality"))
    first = drawn(page)
    page.hover("canvas")
    page.mouse.wheel(0, 100)
    page.wait_for_function("scrollY > 0")
    assert drawn(page) == first
    page.locator("canvas").first.focus()
    page.hover("canvas")
    page.mouse.wheel(0, 100)
    page.wait_for_function(
        "old => document.querySelector('canvas').toDataURL() != old", arg=first[0]
    )

    def shown():
        return [(pixels(drawn(page)[2]) == colour(label)).all(2).any() for label in (1, 2, 3)]

    assert shown() == [True, True, True]
    page.click("label:has-text('gm')")
    assert shown() == [True, False, True]
    page.keyboard.press("o")
    assert shown() == [False, False, False]
    assert all(url.startswith(("file:", "data:", "blob:")) for url in requests)


@pytest.mark.parametrize("warnings", [[], ["It is <b>blurred. Look at the sulci.", "No full stop"]])
def test_the_first_screen_has_the_verdict_the_volumes_and_the_slices(page, result, warnings):
    page.set_content(page_of(result, result.summary | {"warnings": warnings, "icv_ml": 1500}))
    verdict, volumes, slices = (
        page.locator(part).first.bounding_box() for part in ("#verdict", "#volumes", "figure")
    )
    assert verdict["y"] < volumes["y"] < slices["y"]
    assert slices["y"] + slices["height"] < page.viewport_size["height"]
    assert ("2 warnings" if warnings else "checks passed") in page.inner_text("#verdict h2")
    assert page.locator("#warnings li").all_inner_texts() == warnings
    shown = page.inner_text("#volumes").splitlines()
    ml, error = result.volumes_ml["gm"], result.summary["standard_errors"]["volumes_ml"]["gm"]
    assert shown[3:6] == ["Grey matter", f"{ml:.1f} ml", f"± {error:.1f}"]
    assert shown[9:] == ["Intracranial", "1500.0 ml"]
    folded = [page.locator(part) for part in ("#quality", ".bias", "svg")]
    assert not any(part.is_visible() for part in folded)
    for summary in page.locator("summary").all():
        summary.click()
    assert all(part.is_visible() for part in folded)


def test_noisy_figures_fit_in_8_mb_and_each_shows_its_overlay_in_place(page, result):
    shape, affine = (150, 180, 150), torch.eye(4).double()
    noise, spot = Volume(torch.rand(1, *shape), affine), torch.zeros(1, *shape)
    spot[0, 10:20, 160:170, 78:88] = 2035  # Left and in front.
    named = Figure("<b>", "", noise, Volume(spot, affine), {2035: (1, 2, 255)}, names={2035: "<i>"})
    html = scan_page(
        result.summary, image=noise, log_bias=0 * spot[0], labels=(3 * noise.data[0]).byte() + 1,
        posterior=noise.data.expand(3, *shape), figures=[named],
        elsewhere=[Figure("Heat", "", noise, noise)] * 4,
    )  # fmt: skip
    assert len(html.encode()) < 8_000_000
    page.set_content(html)
    assert page.inner_text("section h2") == "<b>"
    axial, heat = pixels(drawn(page)[2]), drawn(page, 1)
    place = np.argwhere((axial == (1, 2, 255)).all(2)).mean(0) / axial.shape[:2]
    np.testing.assert_allclose(place, [15 / 180, 30 / 180], atol=0.01)
    assert page.inner_text(".legend") == "<i>"
    for title in ("Tissues", "<b>"):
        page.get_by_label(title).click()
    assert not np.ptp(pixels(drawn(page)[2]), axis=2).any() and drawn(page, 1) == heat


def test_the_viewer_goes_to_a_structure_names_it_and_switches_surfaces(page, measured_folder):
    page.goto((measured_folder / "report.html").as_uri())
    structures = nib.load(measured_folder / "structures.nii.gz")

    def count(colour):
        return (np.abs(pixels(drawn(page)[1]).astype(int) - colour).max(2) < 30).sum()

    assert count((255, 70, 50)) > 100 and count((0, 150, 255)) > 100
    page.get_by_label("Pial surface").click()
    assert count((255, 70, 50)) == 0 and count((0, 150, 255)) > 100
    for name, number in (("Left-Hippocampus", 17), ("ctx-rh-insula", 2035)):
        page.select_option(".places", label=name)
        place, *names = page.inner_text("output").split(" · ")
        mm = [float(each) for each in place.removesuffix(" mm").split(",")]
        voxel = nib.affines.apply_affine(np.linalg.inv(structures.affine), mm).round().astype(int)
        assert name in names and structures.dataobj[tuple(voxel)] == number
        assert name in page.inner_text(".legend") and float(page.input_value(".zoom")) > 1
    page.hover("canvas", position={"x": 20, "y": 20})
    assert not page.inner_text("output").startswith(place)


def test_a_flagged_scan_says_so_links_back_and_both_pages_fit_a_phone(
    page, measured_folder, tmp_path
):
    def set_gm(name, ml):
        summary["volumes_ml"]["gm"] = ml
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / "summary.json").write_text(json.dumps(summary))

    summary = json.loads((measured_folder / "summary.json").read_text())
    shutil.copytree(measured_folder, tmp_path / "odd #1")
    for name, ml in {"odd #1": 300, **{f"s{n}": 700 + n for n in range(8)}}.items():
        set_gm(name, ml)
    write_overview(tmp_path)
    with page.context.browser.new_context(viewport={"width": 400, "height": 800}) as context:
        tab, fits = context.new_page(), "document.documentElement.scrollWidth <= innerWidth"
        tab.goto((tmp_path / "odd #1/report.html").as_uri())
        assert "Outlier in gm" in tab.inner_text("#cohort") and drawn(tab) and tab.evaluate(fits)
        tab.click("#cohort a")
        assert tab.inner_text("#review .name") == "odd #1" and tab.evaluate(fits)
    set_gm("odd #1", 704)
    write_overview(tmp_path)
    assert "Outlier in gm" not in (tmp_path / "odd #1/report.html").read_text()


def test_two_thousand_subjects_are_stepped_worst_first_marked_and_saved(page, tmp_path):
    summaries = {
        f"s{n}": {"volumes_ml": {"gm": 950 + n * 7 % 100}, "warnings": []} for n in range(1999)
    }
    summaries["s500"]["volumes_ml"]["gm"] = 2000
    summaries['="a"'] = {"volumes_ml": {"gm": 990}, "warnings": ["<i>Blurred."]}
    summaries["s9"]["quality"] = {"atlas_fit": 0.83}
    (tmp_path / "index.html").write_text(cohort_page(summaries, {}, set()))
    page.goto((tmp_path / "index.html").as_uri())
    assert page.inner_text("#review .name") == "s500"
    page.keyboard.press("f")
    assert page.inner_text(".warnings") == "<i>Blurred."
    for key in ("p", "p", "ArrowLeft", "u"):
        page.keyboard.press(key)
    page.reload()
    assert page.inner_text("#review .name") == "s9"
    with page.expect_download() as download:
        page.keyboard.press("s")
    with download.value.path().open() as file:
        marks = dict(csv.reader(file, delimiter="\t"))
    assert len(marks) == 2001
    given = {subject: mark for subject, mark in marks.items() if mark != "n/a"}
    assert given == {"subject": "review", "s500": "fail", '\'="a"': "pass"}
    page.click("th >> text=gm ml")
    volumes = page.evaluate("[...body.rows].map(row => +row.cells[3].textContent)")
    assert len(volumes) == 2000 and volumes == sorted(volumes)
    assert page.locator("tbody tr").last.is_hidden()
    page.click("#all")
    assert page.locator("tbody tr").last.is_visible()


@pytest.fixture
def review(page, tmp_path):
    """A tab with thirty scans in the order s0, s1 and so on, each with a picture and a page."""
    summaries = {}
    for n in range(30):
        tables = {"structures": {"hippocampus": 4 + n % 5 / 10}}
        summaries[f"s{n}"] = {"volumes_ml": {"gm": 700 + n}, "warnings": [], "tables": tables}
        (tmp_path / f"s{n}").mkdir()
        (tmp_path / f"s{n}/report.html").write_text(f"<h1>s{n}</h1>")
        Image.new("RGB", (30, 20), (255 * (n == 0), 0, 0)).save(tmp_path / f"s{n}/thumbnail.jpg")
    ages = {name: {"age": str(n)} for n, name in enumerate(summaries)}
    (tmp_path / "index.html").write_text(cohort_page(summaries, {}, set(summaries), "", ages))
    with page.context.browser.new_context() as context:
        tab = context.new_page()
        tab.goto((tmp_path / "index.html").as_uri())
        yield loaded(tab)


def loaded(tab):
    tab.wait_for_function("document.querySelector('.picture').complete")
    return tab


def marks(tab):
    pairs = tab.evaluate("[...body.rows].map(row => [row.dataset.subject, row.dataset.mark])")
    return {subject: mark for subject, mark in pairs if mark}


def test_after_back_the_plot_is_its_menus_and_only_the_scan_on_the_screen_is_marked(review):
    review.locator("#scatter select").first.select_option(label="hippocampus")
    review.locator("#scatter a").nth(17).click()
    assert review.inner_text("h1") == "s17"
    review.go_back()
    assert review.locator("#scatter option:checked").all_inner_texts() == ["hippocampus", "age"]
    assert review.locator("#scatter text").last.text_content().startswith("hippocampus")
    loaded(review).evaluate("document.querySelector('#scatter').scrollIntoView()")
    review.keyboard.press("f")  # It only brings the scan into view.
    assert not marks(review) and review.inner_text("#review .name") == "s17"
    review.keyboard.press("f")
    assert marks(review) == {"s17": "fail"}


def test_a_double_click_a_space_or_a_held_key_marks_no_further_scan(review):
    review.locator("button[value=p]").hover()
    for count in (1, 2):
        review.mouse.down(click_count=count)
        review.mouse.up(click_count=count)
        loaded(review)
    for key in ("Enter", "Space"):
        review.keyboard.press(key)
    assert marks(review) == {"s0": "pass"}
    review.keyboard.press("k")
    review.keyboard.press("j")
    review.locator(".picture").evaluate("picture => picture.scrollIntoView()")
    for _ in range(3):
        loaded(review).keyboard.down("f")
    assert marks(review) == {"s0": "pass", "s1": "fail"}


def test_unmarking_after_a_mark_takes_that_mark_back(review):
    for key in "jfkkpu":
        loaded(review).keyboard.press(key)
    assert marks(review) == {"s1": "fail"} and review.inner_text("#review .name") == "s0"


def test_a_second_tab_saves_the_first_tabs_marks_too(review):
    other = review.context.new_page()
    other.goto(review.url)
    review.keyboard.press("f")
    other.wait_for_function("body.rows[0].dataset.mark")
    with other.expect_download() as download:
        other.keyboard.press("s")
    assert "s0\tfail\n" in download.value.path().read_text()


def test_a_scan_whose_picture_is_loading_shows_no_other_and_takes_no_mark(review):
    held = []
    review.route("**/*", lambda route: held.append(route))  # No request leaves the browser.
    review.evaluate("body.rows[1].querySelector('img').src = 'https://slow.invalid/s1.jpg'")
    for key in "pp":
        review.keyboard.press(key)
    shown = np.asarray(Image.open(io.BytesIO(review.locator(".picture").screenshot())))
    assert held and marks(review) == {"s0": "pass"} and shown[100:-10, 10:-10, 0].max() < 50
    for route in held:
        route.abort()


def test_a_printed_page_has_every_row_of_its_tables(page, result):
    volume = Volume(torch.rand(1, 8, 8, 8), torch.eye(4).double())
    table = [("Region", "mm"), *((f"region {n}", "2.5") for n in range(31))]
    page.set_content(page_of(result, figures=[Figure("Cortex", "", volume, volume, rows=table)]))
    is_cut = "table => table.scrollHeight > table.clientHeight"
    assert page.locator("section .long").evaluate(is_cut)
    page.emulate_media(media="print")
    assert not page.locator("section .long").evaluate(is_cut)
    page.emulate_media(media="screen")


def test_any_measure_is_plotted_against_any_column_and_a_point_leads_to_its_scan(page, tmp_path):
    summaries, table, site = {}, {}, "</script><i>"
    for n in range(2000):
        tables = {"thickness": {"ctx-lh-insula": 3 - n / 2000 if n else None}}
        summaries[f"s#{n}"] = {"volumes_ml": {"gm": 700 - n / 20}, "warnings": [], "tables": tables}
        table[f"s#{n}"] = {site: (site, "b", "n/a")[n % 3], "Age": f"{20 + n / 40}"}
    (tmp_path / "s#1999").mkdir()
    (tmp_path / "s#1999/report.html").write_text("<h1>The oldest</h1>")
    (tmp_path / "index.html").write_text(cohort_page(summaries, {}, {"s#1999"}, "", table))
    page.goto((tmp_path / "index.html").as_uri())

    def places():
        dots = page.locator("#scatter circle")
        return np.array(
            dots.evaluate_all("a => a.map(c => [c.cx, c.cy].map(v => v.baseVal.value))")
        )

    assert len(places()) == 2000 and np.corrcoef(places().T)[0, 1] > 0.999  # Down is larger.
    page.locator("#scatter select").first.select_option(label="ctx-lh-insula")
    page.locator("#scatter select").last.select_option(label=site)
    assert page.inner_text("#scatter output").startswith("1333 of 2000")
    thickness = "ctx-lh-insula (thickness, mm)"
    assert page.locator("#scatter text").all_text_contents()[-4:] == [site, "b", site, thickness]
    page.click("#scatter a")
    assert page.inner_text("h1") == "The oldest"


def test_in_a_cloud_of_points_the_one_by_the_pointer_leads_to_its_scan(page, tmp_path):
    summaries = {f"s{n}": {"volumes_ml": {"gm": 700 + n / 50}, "warnings": []} for n in range(2100)}
    table = {subject: {"age": "20"} for subject in summaries} | {"s900": {"age": "90"}}
    (tmp_path / "index.html").write_text(cohort_page(summaries, {}, set(), "", table))
    page.goto((tmp_path / "index.html").as_uri())
    cloud = page.locator(".cloud")
    cloud.scroll_into_view_if_needed()
    box = cloud.evaluate("cloud => cloud.getBoundingClientRect().toJSON()")
    assert page.locator("#scatter circle").count() == 0
    page.mouse.move(box["right"], box["bottom"] - box["height"] * 900 / 2099)
    page.click("#scatter circle")
    assert page.inner_text("#review .name") == "s900"
