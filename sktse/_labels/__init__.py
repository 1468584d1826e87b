"""Regression on columns that are labelled in a few rows and predicted in all."""

from .prediction_powered import PredictionPowered
