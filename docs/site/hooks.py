"""The site's generated pages: the home page, the measurements, the API reference, the gallery and linked files."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import nmsgarment
import nmsgarment.datasets

ROOT = Path(__file__).parents[2]
_LINKED = ("models", "osim_assets", "pipelines")
_LINK = re.compile(rf"\]\(\.\./(examples|{'|'.join(_LINKED)})(/[\w.-]+)?\)")
_FIRST_MET = ("Study", "Model", "Result", "read")
_LANGUAGES = {".py": "python", ".toml": "toml"}

Generated = Iterator[tuple[str, str | bytes]]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    measurements = (ROOT / "benchmarks/README.md").read_text("utf-8").replace("](../docs/", "](")
    pages = [("index.md", home), ("measurements.md", measurements), ("reference.md", _reference())]
    for name, content in [*pages, *_linked_files(), *_gallery()]:
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """In a clone, the manual links to files beside it. On the site, those are pages, and the gallery has pictures."""
    if page.file.src_uri == "gallery.md":
        for title, name in re.findall(r"\[([^]]+)\]\(\.\./examples/(\w+)\.py\)", markdown):
            markdown += f"\n\n## {title}\n\n[![{title}](examples/{name}.png)](../examples/{name}.py)"
    markdown = re.sub(r"\]\((\.\./)?benchmarks/README\.md", "](measurements.md", markdown)
    return _LINK.sub(lambda link: f"]({link[1]}{link[2] or '/index'}.md)", markdown)


def _reference() -> str:
    public = [f"nmsgarment.{name}" for name in dict.fromkeys([*_FIRST_MET, *nmsgarment.__all__])]
    public += [f"nmsgarment.datasets.{name}" for name in nmsgarment.datasets.__all__]
    heading = "# API reference\n\nEvery public name, from its docstring. [Python API](api.md) shows them in use."
    return "\n\n".join([heading, *(f"::: {name}" for name in public)])


def _listing(path: Path) -> str:
    return f"````{_LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}````"


def _linked_files() -> Generated:
    for folder in _LINKED:
        paths = sorted(path for path in (ROOT / folder).iterdir() if path.suffix in _LANGUAGES)
        yield f"{folder}/index.md", f"# {folder}/\n\n" + "".join(f"- [{path.name}]({path.name}.md)\n" for path in paths)
        for path in paths:
            yield f"{folder}/{path.name}.md", f"# {folder}/{path.name}\n\n{_listing(path)}"


def _gallery() -> Generated:
    """Run the gallery's commands, and then each example, which saves a picture of its own name."""
    commands = re.findall(r"^nmsgarment (.*)", (ROOT / "docs/gallery.md").read_text("utf-8"), re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        for command in commands:
            _python(folder, "-m", "nmsgarment", *command.split())
        for path in sorted((ROOT / "examples").glob("*.py")):
            printed = _python(folder, str(path))
            title, _, text = path.read_text("utf-8").split('"""')[1].partition(".\n")
            parts = [f"# {title}", text, f"![{title}]({path.stem}.png)", f"```text\n{printed}```", _listing(path)]
            yield f"examples/{path.stem}.png", Path(folder, f"{path.stem}.png").read_bytes()
            yield f"examples/{path.name}.md", "\n\n".join(parts)


def _python(folder: str, *arguments: str) -> str:
    environment = os.environ | {"NMSGARMENT_CACHE": str(Path(folder, "cache")), "PYTHONUTF8": "1"}
    ended = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    if ended.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{ended.stderr}")
    return ended.stdout
