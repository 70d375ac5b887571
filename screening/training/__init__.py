"""Labels, the training of each model, its evaluation, and the pipelines that record them."""
