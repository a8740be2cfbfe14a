"""Run the tutorials as they are written, and copy their pictures into docs/tutorials/.

python scripts/tutorial_pictures.py [TUTORIAL...]

It needs Chromium, and about a quarter of an hour on one core. It works in out/tutorials/ and
resumes from there, so delete that folder after the model has changed.
"""

import shutil
import sys
from contextlib import chdir
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright
from run_page import ROOT, run_page

PAGES = ROOT / "docs/tutorials"
WIDTH = 1000
# By tutorial: each picture, and the file that it shows. A page is shown down to the element named.
PICTURES = {
    "one-scan": {
        "scan-page.jpg": "out/export/report.html#tissues",
        "scan-warning.jpg": "out-cropped/cropped/report.html#tissues",
    },
    "cohort": {
        "cohort-page.jpg": "out/index.html#scatter",
        "gm-age.jpg": "gm_age.png",
        "thickness-age.jpg": "thickness_age.png",
    },
    "own-labels": {"dice.png": "dice.png"},
    "own-module": {"learning.png": "learning.png"},
}


def screenshot(html: Path, last_id: str) -> Path:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 2000})
        page.goto(html.resolve().as_uri())
        page.wait_for_function("!document.querySelector('[aria-busy=true]')")
        box = page.locator(f"#{last_id}").bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"] + 10}
        page.screenshot(path=html.with_suffix(".png"), clip=clip)
    return html.with_suffix(".png")


for tutorial in sys.argv[1:] or PICTURES:
    folder = ROOT / "out/tutorials" / tutorial
    folder.mkdir(parents=True, exist_ok=True)
    with chdir(folder):
        run_page(PAGES / f"{tutorial}.md")
    for name, source in PICTURES[tutorial].items():
        file, _, last_id = source.partition("#")
        picture = Image.open(screenshot(folder / file, last_id) if last_id else folder / file)
        picture = picture.convert("RGB")
        picture = picture.quantize(64) if name.endswith(".png") else picture
        picture.save(PAGES / name, quality=70, optimize=True)
