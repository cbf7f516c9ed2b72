"""What the estimate means."""
