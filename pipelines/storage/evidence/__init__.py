"""Documents under a project's evidence/ directory: their citations, stored copies and report links.

Documents are only hashed and copied. Their content is never parsed.
"""
