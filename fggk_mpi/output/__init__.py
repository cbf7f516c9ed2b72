"""What a run leaves behind: the result file, and what it prints."""
