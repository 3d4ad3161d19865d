"""Forecasts from a fit: their times, their scenarios, and the filters that carry them."""
