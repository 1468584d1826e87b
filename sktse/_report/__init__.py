"""Results as people read them: attributes, summaries and plots."""
