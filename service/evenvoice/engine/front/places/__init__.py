"""Who speaks from where: a spatial mixture model with a component for each place, and an MVDR beam for each.

A place is where a talker is, as the microphones hear it. Start with `separation.py`, which calls the rest.
"""
