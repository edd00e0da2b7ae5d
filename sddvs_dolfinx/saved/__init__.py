"""The saved surrogate, as docs/format.md lays it out."""
