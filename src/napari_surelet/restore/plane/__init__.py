"""SURE-LET with local weights, which a small stored network gives."""
