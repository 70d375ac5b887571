# The search grid of the sound SVM. Changing it reruns no audio.
C: [4, 16]
gamma: [0.003, 0.008]
folds: 5
metric: kappa
search_rows: 6000
final_rows: 30000
