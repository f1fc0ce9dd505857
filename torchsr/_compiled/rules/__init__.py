"""What each of torch's operations does to scalars, with a file for each family."""
