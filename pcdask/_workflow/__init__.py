"""The one road for flags, keywords and YAML: check, run, and make the products."""

MAIN_ATTRIBUTES = ("pc", "monogenic_pc", "coherence", "fusion")  # unless others are named
