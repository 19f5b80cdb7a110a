"""Estimators of motion and geometry."""
