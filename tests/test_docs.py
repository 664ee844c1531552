"""The docs' links lead somewhere, and their examples run as typed."""

import asyncio
import json
import re
import shlex
import shutil

import numpy as np
import pytest

import in_process
from support import ROOT, SAMPLE

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    for line in re.findall(r"^evenvoice ((?:normalize|extract) .*)", readme, re.MULTILINE):
        done = in_process.run(*shlex.split(line, comments=True), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        said += str(done.stderr)
    assert "four microphones" in said and (tmp_path / "clean.wav").exists() and (tmp_path / "features.npy").exists()
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(from evenvoice import.*?)```", readme, re.DOTALL)[1], {})
    assert re.fullmatch(r"\(\d+, 13\)\n", capsys.readouterr().out)


def run_examples(page, server):
    """A page's Python examples, in order and in one namespace."""
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        exec(example.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}"), names)
    return names


def test_the_apis_examples_run_as_typed(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE, "speech.flac")
    names = run_examples("api.md", server)
    assert len(np.concatenate(names["rows"])) == len(names["again"]) and names["out"].shape == (320,)
    audio, state = asyncio.run(names["normalized"](SAMPLE.read_bytes()))
    usual = server.http.post("/v1/normalize", files={"file": SAMPLE.read_bytes()}, data={"state": ""})
    assert (audio, state) == (usual.content, usual.headers["Evenvoice-State"]) and len(state) > 8190
    _, later = asyncio.run(names["normalized"](SAMPLE.read_bytes(), state))
    assert json.loads(later)["mean"]["frames"] > json.loads(state)["mean"]["frames"]


def test_the_talkers_example_runs_as_typed(server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE.parent / "samples/talkers.flac", ".")
    run_examples("talkers.md", server)
    assert [line[0] for line in capsys.readouterr().out.splitlines()] == ["A", "B"]


def test_the_realtime_example_runs_as_typed(server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    shutil.copy(SAMPLE, "speech.flac")
    run_examples("realtime.md", server)
    assert "this is a test" in capsys.readouterr().out


def test_the_recognizers_examples_run_as_typed(server, tmp_path, monkeypatch, capsys, speech):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE, "speech.flac")
    assert len(run_examples("recognizers.md", server)["audio"]) == len(speech)
    assert "this is a test" in capsys.readouterr().out
