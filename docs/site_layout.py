"""MkDocs hooks that give the site the project's own layout, so that a link works in both.

The site holds the README, every page in docs/, and each file of the project that one of those links to.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
LINK_TARGET = re.compile(r"\]\(([^)#\s]+)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Replace the files of docs/ with the pages and all that they link to, named from the project's root."""
    found = {ROOT / "README.md", *(ROOT / "docs").rglob("*.md")}
    unread = list(found)
    while unread:
        page = unread.pop()
        for link in LINK_TARGET.findall(page.read_text(encoding="utf-8")):
            target = (page.parent / link).resolve()
            if target.is_file() and target.is_relative_to(ROOT) and target not in found:
                found.add(target)
                if target.suffix == ".md":
                    unread.append(target)
    found.update(ROOT / name for name in config.extra_css if (ROOT / name).is_file())
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    names = sorted(path.relative_to(ROOT).as_posix() for path in found)
    return Files(of_theme + [File(name, str(ROOT), config.site_dir, False) for name in names])
