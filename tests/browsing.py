"""What the console's tests do in a browser."""

import csv
import os
import re
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from servers import PATIENCE_S

expect.set_options(timeout=500 * PATIENCE_S)


def serious_findings(page):
    violations = Axe().run(page).response["violations"]
    return [
        (each["id"], [node["target"] for node in each["nodes"]])
        for each in violations
        if each["impact"] in ("serious", "critical")
    ]


def expect_diagram(page, text):
    expect(page.locator("#canvas")).to_have_attribute("aria-label", re.compile(re.escape(text)))


def is_struck(part):
    """Say whether the text is struck through. An ancestor's line counts, but does not enter a button."""
    return part.first.evaluate("""(node) => {
        for (; node; node = node.tagName === "BUTTON" ? null : node.parentElement)
            if (getComputedStyle(node).textDecorationLine === "line-through") return true;
        return false;
    }""")


def downloaded(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).first.click()
    return download.value.path().read_text("utf-8-sig")


def downloaded_rows(page, button):
    return list(csv.DictReader(downloaded(page, button).splitlines()))


def shoot(page, name):
    """Save a screenshot for a person to look at, if the variable SCREENSHOTS names a folder."""
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png")
