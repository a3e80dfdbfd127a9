"""Row validation, filtering, correction and deduplication."""
