"""One network that labels, draws and completes images."""
