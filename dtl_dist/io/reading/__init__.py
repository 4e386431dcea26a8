"""Users' files and arrays as rows. Each kind of format has a folder."""
