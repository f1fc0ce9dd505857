"""The inside of the ready proposals, which steer a Gaussian prior towards the observation."""
