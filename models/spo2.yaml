# Search grid of the SpO2 model. Folds split by person.
C: [0.1, 0.5]
gamma: [0.005, 0.015]
folds: 5
metric: kappa
landmarks: 500  # an approximate kernel: it learns from every minute and keeps the model small
search_rows: 100000
final_rows: 100000
