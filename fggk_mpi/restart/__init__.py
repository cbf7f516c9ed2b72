"""Running unattended: checkpoints, stopping on request, and one job per output."""
