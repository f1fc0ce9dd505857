"""What `TwistedSMC` does before and after its run."""
