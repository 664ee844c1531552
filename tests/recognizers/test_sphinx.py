"""What PocketSphinx would get wrong in silence."""

import os
import shutil
from pathlib import Path

import pocketsphinx
import pytest

from in_process import run
from support import SAMPLE, command

PHONES = {"one": "W AH1 N", "two": "T UW1", "three": "TH R IY1", "four": "F AO1 R", "five": "F AY1 V"}


def transcribe(folder, case, entries, task="--lm"):
    words = [case(word) for word in PHONES]
    unigrams = "".join(f"-0.8 {word} 0\n" for word in ["<s>", "</s>", *words])
    arpa = f"\\data\\\nngram 1=7\nngram 2=1\n\n\\1-grams:\n{unigrams}\n\\2-grams:\n-0.8 <s> {words[0]}\n\n\\end\\\n"
    (folder / "task").write_text(
        arpa if task == "--lm" else f"#JSGF V1.0; grammar g; public <g> = ({' | '.join(words)})+;"
    )
    (folder / "words.dict").write_text(";;; a comment\n" + "".join(f"{w}  {p}\n" for w, p in entries.items()))
    return run("transcribe", SAMPLE, task, folder / "task", *["--dictionary", folder / "words.dict"] * bool(entries))


@pytest.mark.parametrize(
    ("case", "entries", "task"),
    [(str.lower, PHONES, "--lm"), (str.upper, PHONES, "--grammar"), (str.upper, {}, "--lm")],
    ids=["stress digits", "and another case", "the stock dictionary in another case"],
)
def test_a_dictionary_is_fitted_to_the_model_and_the_task(tmp_path, case, entries, task):
    assert case("two three") in transcribe(tmp_path, case, entries, task).stdout.decode()


@pytest.mark.parametrize(
    ("entries", "said"),
    [({"other": "AH"}, "none of the task's words"), (dict.fromkeys(PHONES, "w @ n"), "lacks the phones")],
)
def test_one_that_cannot_be_is_refused(tmp_path, entries, said):
    done = transcribe(tmp_path, str.lower, entries)
    assert (done.returncode, said in done.stderr) == (1, True)


def test_an_acoustic_model_with_other_features_is_refused(tmp_path):
    shutil.copytree(pocketsphinx.get_model_path(), tmp_path / "model")
    settings = Path(tmp_path, "model/en-us/en-us/feat.params")
    settings.write_text(settings.read_text().replace("6800", "3500"))
    done = command("transcribe", SAMPLE, env=os.environ | {"POCKETSPHINX_PATH": str(tmp_path / "model")})
    assert (done.returncode, "upperf=3500" in done.stderr) == (1, True)


def test_evaluate_stops_if_its_workers_die_at_the_start(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\nif '--multiprocessing-fork' in sys.orig_argv: os._exit(1)"
    )
    (tmp_path / "wav.scp").write_text(f"a {SAMPLE}\n")
    (tmp_path / "text").write_text("a one\n")
    done = command("evaluate", tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert (done.returncode, "died" in done.stderr) == (1, True)
