"""Kaldi data directories and folders, however they were saved."""

import csv
import gzip
import io
import json
import math
import os
import unicodedata

import kaldiio
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.signals import encoded
from evenvoice import EvenvoiceError
from evenvoice.io.corpora.listing import list_transcribed, list_utterances
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.text import read_table
from evenvoice.recognizers.hmm.language import read_arpa, read_lexicon
from support import by_ffmpeg, command, process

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
    "zeros at the end": lambda text: text.encode() + bytes(333),
    "UTF-16 and zeros at the end": lambda text: text.encode("utf-16-le") + bytes(334),
    "a stray zero": lambda text: text.replace("\n", "\0\n", 1).encode(),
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
    with CorpusReader(utterances) as reader:
        for utterance, wanted in zip(
            utterances, [speech[32000:56000], speech[8000:36000], speech[48000:]], strict=True
        ):
            np.testing.assert_array_equal(reader.read_whole(utterance, print)[1] * 32768, wanted)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"wav.scp": b"a x.wav\na y.wav"}, "line 2, repeats the key 'a'"),
        ({"wav.scp": "a x.wav\nb café.wav".encode("cp1252")}, "line 2, is neither UTF-8"),
        ({"wav.scp": b"\n"}, "holds no audio"),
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


def read_all(source):
    """Each utterance's int16 samples, or what is wrong with it."""
    utterances, found = list_utterances(source), {}
    with CorpusReader(utterances) as reader:
        for utterance in utterances:
            try:
                found[utterance.key] = reader.read_whole(utterance, print)[1] * 32768
            except EvenvoiceError as error:
                found[utterance.key] = str(error)
    return found


def test_a_segment_may_name_its_channel_and_a_bad_line_fails_alone(tmp_path, speech):
    soundfile.write(tmp_path / "call.wav", np.stack([speech, speech[::-1]], 1), 16000)
    (tmp_path / "wav.scp").write_text("call call.wav\nlonely\n")
    lines = [
        "a call 1 2 0",
        "b call 1 2 1",
        "c call 6 7 B",
        "d call 2 1",
        "e other 1 2",
        "f call 1 2 5",
        "g lonely 1 2",
        "h",
    ]
    (tmp_path / "segments").write_text("\n".join(lines))
    found = read_all(tmp_path)
    for key, wanted in {
        "a": speech[16000:32000],
        "b": speech[::-1][16000:32000],
        "c": speech[::-1][96000:112000],
    }.items():
        np.testing.assert_array_equal(found[key], wanted)
    for key, said in zip(
        "defgh", ["a later end", "recording other", "no channel 5", "only the key", "a start"], strict=True
    ):
        assert said in found[key]
    assert len({u.speaker for u in list_utterances(tmp_path)[:3]}) == 2


def test_offsets_into_a_wav_archive(tmp_path, speech):
    parts = {"a": speech[:9001], "b": speech[9001:]}
    kaldiio.save_ark(
        str(tmp_path / "wav.ark"), {key: (16000, x) for key, x in parts.items()}, scp=str(tmp_path / "wav.scp")
    )
    with (tmp_path / "wav.scp").open("a") as table:
        table.write("c wav.ark:7\n")
    found = read_all(tmp_path)
    assert "no WAV at byte 7" in found.pop("c")
    np.testing.assert_equal(found, parts)


def test_a_recording_is_decoded_once_however_many_speakers_it_has(tmp_path, speech):
    (tmp_path / "a.wav").write_bytes(encoded(speech))
    (tmp_path / "tmp").mkdir()
    (tmp_path / "wav.scp").write_text("rec echo >> runs; cat a.wav |\n")
    (tmp_path / "segments").write_text("".join(f"u{n} rec {6 - n / 20} {6.5 - n / 20}\n" for n in range(100)))
    (tmp_path / "utt2spk").write_text("".join(f"u{n} s{n}\n" for n in range(100)))
    env = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
    assert command("extract", ".", "-o", "out", "--allow-commands", "-j", 2, cwd=tmp_path, env=env).returncode == 0
    assert ((tmp_path / "runs").read_text(), list((tmp_path / "tmp").iterdir())) == ("\n", [])
    np.testing.assert_array_equal(np.load(tmp_path / "out/u40.npy"), process(speech[64000:72000]).features)


@pytest.mark.parametrize("saving", ["plain", "BOM", "CRLF", "UTF-16", "blank lines and spaces", "decomposed accents"])
def test_a_jsonl_manifest(folder, speech, saving):
    rows = [
        {"audio_filepath": "my audio/café.wav", "duration": 7.4, "text": "all", "speaker": 7},
        {"audio_filepath": "my audio/café.wav", "offset": 1, "duration": 0.5, "text": "part"},
        {"audio": {"path": "my audio/café.wav"}, "id": "named"},
    ]
    text = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows) + '{"audio_filepath": "cut'
    (folder / "m.jsonl").write_bytes(SAVINGS[saving](text))
    listed, (*samples, fault) = list_utterances(folder / "m.jsonl"), read_all(folder / "m.jsonl").values()
    assert [(u.speaker, u.text) for u in listed[:3]] == [("7", "all"), (listed[1].key, "part"), ("named", None)]
    np.testing.assert_equal(samples, [speech, speech[16000:24000], speech])
    assert "cannot be read" in fault


@pytest.mark.parametrize("saving", ["plain", "BOM", "CRLF", "UTF-16"])
@pytest.mark.parametrize("sentence", ['"Stop," he said.', '"""Stop,"" he said."'], ids=["as published", "from Excel"])
def test_common_voices_tsv(tmp_path, speech, saving, sentence):
    (tmp_path / "clips").mkdir()
    (tmp_path / "clips/one.mp3").write_bytes(encoded(speech))
    header = "client_id\tPath\tsentence\tage\n"  # Twice, as when two tables have been joined.
    text = f'{header}abc\tone.mp3\t{sentence}\t\n{header}\tone.mp3\t"Open\t\n'
    (tmp_path / "test.tsv").write_bytes(SAVINGS[saving](text))
    first, second = list_utterances(tmp_path / "test.tsv")
    assert (first.speaker, first.text, second.text) == ("abc", '"Stop," he said.', '"Open')
    np.testing.assert_array_equal(read_all(tmp_path / "test.tsv")[second.key], speech)


@pytest.mark.parametrize("saving", ["BOM", "CRLF", "UTF-16", "a stray zero"])
@pytest.mark.parametrize(("name", "separator"), [("a.txt", "\t"), ("a.tsv", "\t"), ("a.csv", ","), ("a.csv", ";")])
def test_a_spreadsheets_cells_may_hold_anything(tmp_path, saving, name, separator):
    texts = ["two\nlines", 'a tab\t, a "quote"; more', "plain"]
    rows = [["File name", "text"], *([f"{n}.wav", text] for n, text in enumerate(texts))]
    csv.writer(table := io.StringIO(), delimiter=separator, lineterminator="\n").writerows(rows)
    (tmp_path / name).write_bytes(SAVINGS[saving](table.getvalue()))
    assert [(u.key, u.text.split()) for u in list_utterances(tmp_path / name)] == [
        (str(n), text.split()) for n, text in enumerate(texts)
    ]


@pytest.mark.parametrize("name", ["a.tsv", "a.json"])
def test_a_table_that_names_no_audio_is_refused(tmp_path, name):
    (tmp_path / name).write_text('{"name": "x"}\n')
    with pytest.raises(EvenvoiceError, match="names no audio"):
        list_utterances(tmp_path / name)


def listed(folder, name, text):
    """Each row's start, end and text, or what is wrong with it. Every row must name a.wav."""
    (folder / "wavs").mkdir(exist_ok=True)
    (folder / "wavs/a.wav").touch()
    (folder / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    utterances = list_utterances(folder / name)
    assert all(u.fault or u.path == folder / "wavs/a.wav" for u in utterances)
    return [u.fault or (u.start, u.end, u.text) for u in utterances]


ROW = {"audio_filepath": "a.wav", "text": "so, then"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("deepspeech.csv", 'wav_filename,wav_filesize,transcript\na.wav,44,"so, then"'),
        ("speechbrain.csv", 'ID, duration, wav, spk_id, wrd\n\nu, 7.1, $data_root/wavs/a.wav, ann, "so, then"'),
        ("speechbrain.json", json.dumps({"u": {"wav": "{data_root}/a.wav", "words": "so, then"}}, indent=1)),
        ("ljspeech.csv", "a|so, 10|so, then\n||\n"),
        ("two-columns.txt", "wavs/a.wav|so, then"),
        ("piped.csv", "audio_file|text\na.wav|so, then"),
        ("sheet.csv", "Recordings, 2nd day;;\n;;\nFile;Text;\na.wav;so, then;\n;;\n ; ;\n"),
        ("array.json", json.dumps([ROW], indent=2)),
        ("one-line.json", json.dumps([ROW])),
        ("wrapped.json", json.dumps({"version": 1, "data": [ROW]})),
        ("packed.jsonl.gz", json.dumps(ROW)),
        ("packed.csv.gz", 'path,text\na.wav,"so, then"'),
    ],
    ids=lambda value: value[:16],
)
def test_each_tools_manifest_opens_as_it_is(tmp_path, name, text):
    assert listed(tmp_path, name, text) == [(0, math.inf, "so, then")]


def test_ljspeechs_stray_quotes_and_words_are_only_text(tmp_path):
    texts = ['"Open, he said', "file", 'and shut."']
    assert [row[2] for row in listed(tmp_path, "m.csv", "".join(f"a|{text}|{text}\n" for text in texts))] == texts


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("path,start,end\na.wav,1.25,3", (1.25, 3)),
        ("path,start,stop\na.wav,1,3", (1, 3)),
        ("path,start,stop\na.wav,0,0", (0, math.inf)),
        ("path,begin,duration\na.wav,1,3", (1, 4)),
        ("path,start,end,duration\na.wav,1,3,60", (1, 3)),
        ("path,start,end\na.wav,2,-1", (2, math.inf)),
        ("path,end\na.wav,2", (0, 2)),
        ("path,Start time (s),End time (s)\na.wav,0:59.5,1:00:01", (59.5, 3601)),
        ("path,start_ms,end_ms\na.wav,250,4000", (0.25, 4)),
        ("path;offset;duration\na.wav;0,25;1,5", (0.25, 1.75)),
        ("path;start;end\na.wav;1,250;2,500", (1.25, 2.5)),
        ("path;start;end\na.wav;1.250;2.500", (1.25, 2.5)),
        ("path;start;end\na.wav;0,5;1.250", (0.5, 1250)),
        ("path\tstart\tend\na.wav\t1,250\t1\xa0203,5", (1.25, 1203.5)),
        ('path,start,end\na.wav,0.5,"1,250"', (0.5, 1250)),
    ],
)
def test_a_rows_times_are_honoured(tmp_path, text, wanted):
    assert listed(tmp_path, "m.csv", text) == [(*wanted, None)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.csv", "ID,duration,wav,start,stop\nu,7.4,a.wav,4001,12000\nv,7.4,a.wav,0,100"),
        ("m.csv", "id,path,start_sample,end_sample\nu,a.wav,4001,12000\nv,a.wav,0,100"),
        (
            "m.json",
            '{"u": {"wav": {"file": "a.wav", "start": 4001, "stop": 12000}},'
            '"v": {"wav": {"file": "a.wav", "start": 0, "stop": 100}}}',
        ),
    ],
)
def test_speechbrains_start_and_stop_count_the_recordings_own_samples(tmp_path, speech, name, text):
    soundfile.write(tmp_path / "a.wav", speech, 22050)
    (tmp_path / name).write_text(text)
    np.testing.assert_equal(read_all(tmp_path / name), {"u": speech[4001:12000], "v": speech[:100]})


@pytest.mark.parametrize(
    ("header", "row", "said"),
    [
        ("path,text", "a.wav,So, then", "has 3 cells for 2 columns. Put quotes"),
        ("path,text,", "a.wav,So, then", "has 3 cells for 2 columns"),
        ("path,text,speaker", "a.wav,So, then,", "has 4 cells for 3 columns"),
        ("path,text,start,end", "a.wav,,3,2", "has start '3' and end '2'"),
        ("path,text,start,end", "a.wav,,soon,2", "has start 'soon', which is not a time"),
        ("path,text,start,end", 'a.wav,,1,"1,500"', "has end '1,500', which could be 1.500 or 1500"),
        ("path,text", 'a.wav,"Open, he said', "has 3 cells"),
    ],
)
def test_a_row_that_could_be_misread_is_refused_and_the_rest_are_read(tmp_path, header, row, said):
    first, fault, last = listed(tmp_path, "m.csv", f'{header}\na.wav,"one, two"\n{row}\na.wav,three\n')
    assert (first[2], last[2]) == ("one, two", "three")
    assert f"m.csv, line 3, {said}" in fault


@pytest.mark.parametrize(
    ("name", "data", "said"),
    [
        ("m.jsonl.gz", gzip.compress(json.dumps(ROW).encode(), mtime=0)[:-9], "cut short"),
        ("m.json", json.dumps([ROW], indent=1).encode()[:-9], "line 4, is not JSON"),
        ("m.csv", b"clip,text\na.wav,so", "names no audio"),
    ],
    ids=["gzip", "json", "heading"],
)
def test_a_manifest_that_cannot_be_read_says_why(tmp_path, name, data, said):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(EvenvoiceError, match=said):
        list_utterances(tmp_path / name)


def test_refused_rows_are_not_taken_for_missing_transcripts(tmp_path):
    (tmp_path / "m.csv").write_text("path,text\na.wav,So, then\n")
    with pytest.raises(EvenvoiceError, match="line 2, has 3 cells"):
        list_transcribed(tmp_path / "m.csv", pytest.fail)


def test_audio_that_is_named_like_a_table_is_still_audio(tmp_path, speech):
    (tmp_path / "a.txt").write_bytes(encoded(speech))
    np.testing.assert_equal(read_all(tmp_path / "a.txt"), {"a": speech})


PIECES = st.sampled_from([*'\n\n,,;\t|"[]{}:', "path", "start", "stop", "text", '"wav"', "1", "1,500", "nan", "1e999"])


@given(st.lists(PIECES, max_size=30).map("".join), st.sampled_from(["", "path,start,stop\n", "path;offset;duration\n"]))
def test_any_manifest_is_parsed_or_refused_with_its_name(tmp_path, body, header):
    for name, text in {"m.csv": header + body, "m.json": body}.items():
        (tmp_path / name).write_text(text)
        try:
            assert all(0 <= u.start < u.end for u in list_utterances(tmp_path / name))
        except EvenvoiceError as error:
            assert name in str(error)


def test_reading_whole_utterances_passes_on_their_warnings(tmp_path, speech):
    (tmp_path / "cut.wav").write_bytes(encoded(speech)[:20000])
    utterances, warnings = list_utterances(tmp_path), []
    with CorpusReader(utterances) as reader:
        assert len(list(reader.read_each(utterances, warnings.append))) == 1
    assert len(warnings) == 1 and warnings[0].startswith("cut: ")


def test_a_list_of_path_speaker_language_and_text(folder):
    (folder / "train.list").write_text("my audio/café.wav|ann|ZH|你好\nmy audio/café.wav|bo|pt-BR|either|or\n")
    utterances = list_utterances(folder / "train.list")
    assert [(u.speaker, u.text, u.path.exists()) for u in utterances] == [
        ("ann", "你好", True),
        ("bo", "either|or", True),
    ]
