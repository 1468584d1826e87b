"""Any scikit-learn learner, cross-fitted or bootstrapped."""
