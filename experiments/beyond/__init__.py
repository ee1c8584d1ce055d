"""Experiments on systems, benchmarks and measurements that the paper lacks."""
