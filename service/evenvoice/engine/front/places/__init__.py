"""Who speaks from where: a spatial mixture model with a component for each place, and an MVDR beam for each."""
