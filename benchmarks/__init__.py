"""Measurements that docs/results.md reports. Run each as `python -m benchmarks.<name>`."""
