"""From a fit to advice: a model's dynamics run forward, for forecasts, reference points and closed loops."""
