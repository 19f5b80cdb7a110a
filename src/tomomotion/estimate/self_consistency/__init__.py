"""Motion from the scan alone: by consistency with its own reconstruction, or by sharpness."""
