"""Pure functions between files and objects, as docs/format.md describes them."""
