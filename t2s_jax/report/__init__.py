"""What a run shows: report.html, pictures and TensorBoard events."""
