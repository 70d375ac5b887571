# The search grid of the sound SVM. Changing it reruns no audio.
C: [1, 4]
gamma: [0.002, 0.006]
folds: 5
metric: kappa
search_rows: 6000
final_rows: 30000
