"""What the two probits are made of: their set-up, their priors and normal probabilities."""
