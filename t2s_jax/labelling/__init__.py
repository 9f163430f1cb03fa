"""`label`: questions about points, a correction that learns from the answers, and the page that asks them."""
