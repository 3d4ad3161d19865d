"""From data to parameters: likelihoods, the particle filter, estimates, posteriors and forecasts."""
