"""Linear expansions of thresholds (LET), with one set of weights for the whole image."""
