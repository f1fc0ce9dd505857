"""What the examples share: their options, the downloads, and a reader for each data set."""
