"""The forms of operations that only a CPU uses."""
