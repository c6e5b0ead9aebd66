"""The telluric bands: their model, and its fit."""
