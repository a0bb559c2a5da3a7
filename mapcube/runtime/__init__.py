"""The cache, the cluster, locks and the journal. It knows nothing of malaria."""
