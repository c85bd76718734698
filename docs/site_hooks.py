"""Makes the README the first page of the site, and copies in the files that pages link to."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    pages = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name in {"CITATION.cff", *re.findall(r"\]\(\.\./([^)]+)\)", pages)}:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../", "](")
