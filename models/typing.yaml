# The grid of both typing SVMs, cross-validated over people.
C: [0.3, 1, 3, 10]
gamma: [0.003, 0.01, 0.03, 0.1]
folds: 5
metric: kappa
