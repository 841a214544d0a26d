"""One reader for each source. Each returns a `Raw` table, and `sources` chooses the reader."""
