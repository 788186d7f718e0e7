"""Learning and recognizing songs with the generalized filter."""
