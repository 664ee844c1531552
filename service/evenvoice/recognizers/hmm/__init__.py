"""A compact GMM-HMM that can be retrained: the bench for methods that need a recognizer in the loop."""

from evenvoice.recognizers.hmm.recognizer import HmmRecognizer
from evenvoice.recognizers.hmm.takes import Take, load_takes

__all__ = ["HmmRecognizer", "Take", "load_takes"]
