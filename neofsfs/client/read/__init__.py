"""Finding holders and reading verified ranges, from copies or EC parts."""
