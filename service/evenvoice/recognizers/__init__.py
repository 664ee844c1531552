"""Recognizers that evenvoice feeds: PocketSphinx, three kinds of upstream server, and a trainable GMM-HMM."""
