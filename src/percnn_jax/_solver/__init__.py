"""Minimising a posterior on the device, and its covariance and evidence."""
