"""The errors that torchpc raises on purpose. The command line prints each as one line."""


class InputError(ValueError):
    """An argument, tensor or file cannot be used. The message names the cause."""


class DivergenceError(RuntimeError):
    """A state left the finite numbers. The message names the layer, the step and a remedy."""
