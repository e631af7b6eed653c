"""What a seller has seen: rows, and their statistics by cell."""
