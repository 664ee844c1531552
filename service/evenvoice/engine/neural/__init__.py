"""What the neural target adds: gentler and finer gains than the corrector's, and the cancelling of echoes."""
