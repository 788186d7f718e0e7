"""The scheme that carries the covariance. Read `equations`, then `scheme`, which runs them."""
