"""The trainable recognizer and its methods, on made-up speech whose phones and warps are known."""

import itertools
import json
import re

import numpy as np
import pytest

from evenvoice import Config, EvenvoiceError
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.recognizers.hmm import HmmRecognizer, training, two_pass
from evenvoice.recognizers.hmm.graph import SILENCE, bigram_graph, sentence_graph
from evenvoice.recognizers.hmm.language import count_bigram, read_arpa, read_lexicon
from evenvoice.recognizers.hmm.mate import WARPS, Mate, least_squares_matrix
from evenvoice.recognizers.hmm.takes import make_take, observations
from evenvoice.recognizers.hmm.viterbi import best_path
from in_process import run
from made_up_speech import LEXICON, PHONES, SPHINX, speak
from support import ROOT


@pytest.fixture(scope="module")
def takes():
    rng = np.random.default_rng(0)
    return [speak(rng, rng.choice(list(LEXICON), 5), rng.uniform(0.97, 1.03)) for _ in range(50)]


@pytest.fixture(scope="module")
def dictionary(tmp_path_factory):
    (path := tmp_path_factory.mktemp("hmm") / "words.dict").write_text(
        "".join(f"{w} {' '.join(p[0])}\n" for w, p in LEXICON.items())
    )
    return path


@pytest.fixture(scope="module")
def examples(takes):
    return [training.make_example(PHONES, LEXICON, take) for take in takes]


@pytest.fixture(scope="module")
def xs(takes):
    return [observations(take.log_mel) for take in takes]


@pytest.fixture(scope="module")
def model(examples, xs):
    return training.flat_start(len(PHONES), examples, xs, lambda: None)


def dense_viterbi(graph, stay, emissions, turns):
    """The textbook recursion over all pairs of (warp, node), with the junctions multiplied out."""
    nodes = len(graph.states)
    arcs = np.full((nodes, nodes), -np.inf)
    for node in range(nodes):
        for arc in range(*graph.first_arc[node : node + 2]):
            source = graph.sources[arc]
            leave = np.log1p(-stay[graph.states[source]]) if graph.states[source] >= 0 else 0
            arcs[source, node] = max(arcs[source, node], graph.weights[arc] + leave)
    for junction in np.flatnonzero(graph.states < 0):
        arcs = np.maximum(arcs, arcs[:, junction, None] + arcs[junction])
    real = np.flatnonzero(graph.states >= 0)
    steps = np.maximum(arcs[np.ix_(real, real)], np.where(np.eye(len(real)), np.log(stay[graph.states[real]]), -np.inf))
    scores = arcs[0, real] + emissions[0][:, graph.states[real]]
    for frame in emissions[1:]:
        scores = (scores[:, :, None, None] + np.log(turns)[:, None, :, None] + steps[:, None]).max(axis=(0, 1))
        scores += frame[:, graph.states[real]]
    return (scores + arcs[real, -1]).max()


@pytest.mark.parametrize("warps", [1, 3])
def test_the_compiled_search_is_textbook_viterbi(rng, warps):
    graph = bigram_graph(PHONES, LEXICON, count_bigram([["AI", "UE"], ["EA", "AI", "IUA"]]))
    stay, turns = rng.uniform(0.2, 0.9, 15), rng.dirichlet(np.ones(warps), warps)
    emissions = 9 * rng.standard_normal((40, warps, 15), np.float32)
    assert best_path(graph, stay, emissions, turns).score == pytest.approx(
        dense_viterbi(graph, stay, emissions, turns), abs=1e-3
    )
    assert best_path(graph, stay, emissions[:2], turns) is None


def test_mate_with_one_warp_is_plain_viterbi(model, takes, examples, xs):
    mate = Mate.expand(model, SPHINX, takes[0].log_mel, np.array([1.0]))
    expanded, plain = mate.search(examples[0].graph, xs[0]), model.search(examples[0].graph, xs[0])
    np.testing.assert_array_equal(expanded.states, plain.states)
    assert expanded.score == pytest.approx(plain.score, rel=1e-5)


def test_mate_follows_a_warp_that_changes_in_mid_utterance(model, takes, rng):
    words = ["AI", "UE", "EA"] * 2
    take = speak(rng, words, [0.9] * 3 + [1.1] * 3)
    mate = Mate.expand(model, SPHINX, np.concatenate([each.log_mel for each in takes]))
    found = WARPS[mate.search(sentence_graph(PHONES, LEXICON, words), observations(take.log_mel)).warps]
    assert (np.median(found[15:87]), np.median(found[87:-15])) == pytest.approx((0.9, 1.1))


def test_least_squares_recovers_a_known_matrix(rng):
    matrix, x = rng.standard_normal((4, 4)), rng.standard_normal((99, 4))
    np.testing.assert_allclose(least_squares_matrix(x, x @ matrix.T), matrix)


def test_em_never_lowers_the_likelihood(model, takes, examples, xs):
    plain, mate, scores = model.split(), Mate.expand(model, SPHINX, takes[0].log_mel), []
    for _ in range(5):
        scores.append(
            [
                sum(each.search(example.graph, x).score for example, x in zip(examples, xs, strict=True))
                for each in (plain, mate)
            ]
        )
        plain, mate = training.improve(plain, examples, xs, 1), mate.refit(examples, xs)
    assert (np.diff(scores, axis=0) > -0.05).all()
    assert (np.subtract(scores[-1], scores[0]) > 10).all()


@pytest.mark.parametrize("warp", [0.88, 1.0, 1.2])
def test_the_second_pass_recovers_a_known_warp(model, rng, warp):
    take = speak(rng, list(LEXICON), warp)
    states = model.search(sentence_graph(PHONES, LEXICON, take.words), observations(take.log_mel)).states
    assert two_pass.best_warp(model, SPHINX, take.log_mel, states) == pytest.approx(warp, abs=0.025)


@pytest.mark.parametrize("method", ["plain", "vtln", "mate", "elastic"])
def test_each_method_recognizes_aligns_and_survives_its_file(takes, dictionary, rng, tmp_path, method):
    HmmRecognizer.train(takes, Config(), dictionary, method=method).save(tmp_path / "hmm.npz")
    recognizer, take = (
        HmmRecognizer.load(tmp_path / "hmm.npz"),
        speak(rng, ["EA", "IUA", "UE"], 1 if method == "plain" else 1.12),
    )
    assert recognizer.recognize(take) == "EA IUA UE"
    phones = recognizer.align(speak(rng, ["AI", "UE"], 1))
    assert [phone for phone, _, _ in phones] == [SILENCE, "A", "I", "U", "E", SILENCE]
    assert [start for _, start, _ in phones] == pytest.approx([0, 15, 27, 39, 51, 63], abs=5)
    assert recognizer.recognize(make_take("short", "speaker", "", np.zeros((0, 25)))) == ""


def test_a_word_that_the_dictionary_lacks_is_named(takes, tmp_path):
    (tmp_path / "words.dict").write_text("OTHER A\n")
    with pytest.raises(EvenvoiceError, match="lacks words such as AI"):
        HmmRecognizer.train(takes, Config(), tmp_path / "words.dict")


def test_a_counted_bigram_sums_to_one_and_files_are_read(tmp_path):
    bigram = count_bigram(itertools.permutations(["A", "B", "C"], 2))
    for first, backoff in bigram.backoffs.items():
        assert sum(
            np.exp(bigram.pairs[first].get(word, backoff + p)) for word, p in bigram.unigrams.items()
        ) == pytest.approx(1)
    (tmp_path / "lm").write_text(
        "\\data\\\nngram 1=2\n\\1-grams:\n-1 a -0.5\n-2 </s>\n\\2-grams:\n-3 a </s> -1\n\\3-grams:\n-1 a a a\n\\end\\\n"
    )
    read = read_arpa(tmp_path / "lm")
    assert np.exp([read.unigrams["A"], read.backoffs["A"], read.pairs["A"]["</S>"]]) == pytest.approx(
        [0.1, 10**-0.5, 0.001]
    )
    (tmp_path / "dict").write_text(";;; a comment\na AH\nA(2)\tEY\n")
    assert read_lexicon(tmp_path / "dict") == {"A": [["AH"], ["EY"]]}


def test_the_command_trains_a_usable_recognizer_on_real_speech(corpora, tmp_path):
    train, output = corpora / "an4-train", tmp_path / "hmm.npz"
    assert run("hmm", "train", train, "-o", output, "--dictionary", train / "words.dict").returncode == 0
    assert json.loads(run("hmm", "test", output, corpora / "an4-dev", "--json").stdout)["error_rate"]["value"] < 16


def test_the_docs_example_runs_as_typed(corpora, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "words.dict").symlink_to(corpora / "an4-train/words.dict")
    utterances = list_utterances(corpora / "an4-train")
    for name, some in ("train", utterances[:40]), ("test", utterances[:1]):
        (folder := tmp_path / "data" / name).mkdir(parents=True)
        (folder / "wav.scp").write_text("".join(f"{u.key} {u.path}\n" for u in some))
        (folder / "text").write_text("".join(f"{u.key} {u.text}\n" for u in some))
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/papers.md").read_text(), re.DOTALL)[1], {})
    assert capsys.readouterr().out == f"{[utterances[0].text]}\n"
