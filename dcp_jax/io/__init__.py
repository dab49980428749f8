"""Files, text, worker processes and progress bars."""
