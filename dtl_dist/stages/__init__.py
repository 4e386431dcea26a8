"""Only for pickles of format 1, which name a class here."""
