"""The two searches, which each end with a shortlist of points that might be the answer."""
