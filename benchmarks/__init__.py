"""Measurements that docs/speed.md reports. Run each as `python -m benchmarks.<name>`."""
