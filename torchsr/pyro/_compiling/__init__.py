"""Takes the steps of `SMCFilter.run` through the compiled engine."""
