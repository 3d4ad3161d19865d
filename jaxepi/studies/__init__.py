"""Many runs, one answer: comparisons, sensitivity, fuzzy parameters and the papers."""
