"""First-stage adapters: each fits, predicts, and yields draws of its predictions."""
