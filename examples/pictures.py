"""Take the manual's screenshots of the demo's report and of its TensorBoard, in Chromium."""

import argparse
import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright
from tensorboard import program


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder that the demo wrote to")
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    args = parser.parse_args()
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    reports = sorted(args.run.rglob("report.html"), key=lambda path: path.stat().st_mtime)
    if chromium is None or not reports:
        raise SystemExit("This needs Chromium on the PATH, and a folder that the demo wrote to.")

    board = program.TensorBoard()
    board.configure(logdir=str(reports[-1].parent), host="127.0.0.1", port=0, load_fast="false")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 900, "height": 1250})
        page.goto(reports[-1].resolve().as_uri())
        page.screenshot(path=args.out / "report.png")
        page = browser.new_page(viewport={"width": 1250, "height": 880})
        page.goto(f"{board.launch()}#custom_scalars")
        page.wait_for_timeout(6000)
        page.screenshot(path=args.out / "tensorboard.png")
        browser.close()


if __name__ == "__main__":
    main()
