"""Second stages: each fits once, and gives its Hessian and its score at any draw."""
