"""The papers' scheme. Read `coordinates`, then `scheme`, which applies `equations` at each bin."""
