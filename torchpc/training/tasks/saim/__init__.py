"""Learning SAIM's templates from labeled images."""
