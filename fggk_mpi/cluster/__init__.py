"""Help with clusters: job scripts, and a check of the installation."""
