"""Kaldi data directories and folders, however they were saved."""

import unicodedata

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from evenvoice import EvenvoiceError
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.io.corpora.reading import UtteranceReader
from evenvoice.io.corpora.text import read_table
from evenvoice.recognizers.hmm.language import read_arpa, read_lexicon
from support import by_ffmpeg

TABLES = {
    "wav.scp": "rec my audio/café.wav\n",
    "segments": "b rec 2.0 3.5\na rec 0.5 2.25\nc rec 3 -1\n",
    "utt2spk": "a ann\nb ann\nc bo\n",
    "text": "a ONE  TWO\nb\nc THREE\n",
}
SAVINGS = {
    "plain": str.encode,
    "BOM": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: "\n".join(line.replace(" ", "\t", 1) for line in text.splitlines()).encode(),
    "blank lines and spaces": lambda text: ("\n" + text.replace("\n", "  \n \n")).encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "backslashes": lambda text: text.replace("/", "\\").encode(),
}


@pytest.fixture
def folder(tmp_path, speech):
    (tmp_path / "my audio").mkdir()
    soundfile.write(tmp_path / "my audio/café.wav", speech, 16000)
    return tmp_path


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_same_utterances(folder, speech, saving):
    for name, text in TABLES.items():
        (folder / name).write_bytes(SAVINGS[saving](text))
    utterances = list_utterances(folder)
    assert [(u.key, u.speaker, u.text) for u in utterances] == [
        ("b", "ann", ""),
        ("a", "ann", "ONE  TWO"),
        ("c", "bo", "THREE"),
    ]
    with UtteranceReader() as reader:
        for utterance, wanted in zip(
            utterances, [speech[32000:56000], speech[8000:36000], speech[48000:]], strict=True
        ):
            np.testing.assert_array_equal(reader.read_whole(utterance)[1] * 32768, wanted)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"wav.scp": b"a x.wav\na y.wav"}, "line 2, repeats the key 'a'"),
        ({"wav.scp": b"a x.wav\nlonely"}, "line 2, has only 'lonely'"),
        ({"wav.scp": "a x.wav\nb café.wav".encode("cp1252")}, "line 2, is neither UTF-8"),
        ({"wav.scp": b"\n"}, "holds no audio"),
        ({"wav.scp": b"a x.wav", "segments": b"u a 2 1"}, "a later end"),
        ({"wav.scp": b"a x.wav", "segments": b"u z 1 2"}, "recording z"),
        ({"wav.scp": b"a cat x.wav |"}, "--allow-commands"),
    ],
)
def test_a_fault_is_named(tmp_path, tables, said):
    for name, data in tables.items():
        (tmp_path / name).write_bytes(data)
    with pytest.raises(EvenvoiceError, match=said):
        list_utterances(tmp_path)


def test_a_folder_is_listed_by_ending_and_by_content(folder):
    sound = (folder / "my audio/café.wav").read_bytes()
    for name in ("a.WAV", "a.flac", "no-ending", "._a.WAV"):
        (folder / name).write_bytes(sound)
    (folder / "notes.txt").write_text("not audio")
    assert [u.key for u in list_utterances(folder)] == ["a.WAV", "a.flac", "my_audio/café", "no-ending"]


WORD = st.text(st.characters(categories=["L", "N", "P"], max_codepoint=0x24F), min_size=1)


@given(
    st.dictionaries(WORD, st.lists(WORD, min_size=1).map(" ".join)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_a_table_reads_back(tmp_path, table, encoding):
    (tmp_path / "table").write_text("".join(f"{key} {value}\n" for key, value in table.items()), encoding)
    assert read_table(tmp_path / "table") == table


TOKENS = st.sampled_from(
    [b"\\1-grams:", b"\\2-grams:", b"</s>", b"rec", b"-1", b"0.5", b"nan", b"|", b" ", b"\n", b"\0", b"\xff"]
)


@given(st.binary(max_size=40) | st.lists(TOKENS, max_size=30).map(b" ".join), st.sampled_from(list(TABLES)))
def test_any_bytes_are_parsed_or_refused_with_the_files_name(folder, data, name):
    for each, text in TABLES.items():
        (folder / each).write_bytes(data if each == name else text.encode())
    for parse in (
        lambda: list_utterances(folder),
        lambda: read_arpa(folder / name),
        lambda: read_lexicon(folder / name),
    ):
        try:
            parse()
        except EvenvoiceError as error:
            assert str(folder) in str(error)


def test_a_folders_readable_files_are_all_taken_and_the_others_named(tmp_path, speech):
    for name, container in {"a.mov": "mov", "b.mkv": "matroska", "c.3gp": "3gp", "d.aac": "adts", "e": "adts"}.items():
        (tmp_path / name).write_bytes(by_ffmpeg(speech[:16000], container, "aac"))
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "photo.heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(99))
    notes = []
    assert [u.key for u in list_utterances(tmp_path, note=notes.append)] == list("abcde")
    assert notes == ["Left out, as holding no audio that can be read: notes.txt, photo.heic."]
