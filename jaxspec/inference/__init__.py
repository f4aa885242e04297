"""The calls that users make on data: estimates, surveys, fits, likelihoods and tuning."""
