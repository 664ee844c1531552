"""The docs' links lead somewhere, and their examples run as typed."""

import re
import shlex

import pytest

import in_process
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)


def test_the_readmes_examples_run_as_typed(tmp_path, monkeypatch, capsys):
    readme = PAGES[0].read_text()
    for name in ("docs", "service"):
        (tmp_path / name).symlink_to(ROOT / name)
    said = ""
    for line in re.findall(r"^evenvoice ((?:channels|normalize|extract) .*)", readme, re.MULTILINE):
        done = in_process.run(*shlex.split(line, comments=True), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        said += done.stdout.decode()
    assert "--layout MR" in said and (tmp_path / "clean.wav").exists() and (tmp_path / "features.npy").exists()
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(from evenvoice import.*?)```", readme, re.DOTALL)[1], {})
    assert re.fullmatch(r"\(\d+, 13\)\n", capsys.readouterr().out)
