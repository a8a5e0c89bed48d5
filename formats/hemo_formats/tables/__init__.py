"""CSV and TSV tables, as devices export them and as people save them."""
