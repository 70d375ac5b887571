# The search grid of the sound SVM. Changing it reruns no audio.
C: [1, 4]
gamma: [0.003, 0.006]
folds: 5
metric: kappa
search_rows: 12000
final_rows: 100000
landmarks: 700  # learns from more windows than an exact SVM can, and scores four times faster
