"""Many nights: in parallel, cached, on one machine or a cluster."""
