"""One folder per trainable model: its task, its data modules and its report."""
