# The shipped decision, before `make models` fits the weights in `fitted`.
# decision.md says where each number comes from, and docs/methods/fusion.md how they are used.

# A candidate's log odds are the intercept plus each weight times its feature. It counts from 0.
intercept: -3
fitted: [dip_svm]
weights:
  # The oximeter. A dip is plausible if it lasts 10 s, has no deeper one within 15 s, and is
  # 3 points deep, or free of jitter and within 5 minutes of one that is. The first three are 0
  # for any other dip.
  dip: 0.6                     # 1
  dip_svm: 0.7                 # the SpO2 SVM's log odds for the minute around it, plus 4; 0 to 7
  dip_log_depth: 0.8           # log(points / 2), up to 12 points
  dip_lone: 0                  # the first two again, for a 2-point dip that lacks only the train
  dip_lone_svm: 0
  dip_stands_out: 0            # 3 points under both sides, also after averaging over 5 s
  dip_from_steady: 3           # it stands out, and SpO2 is level for 30 s before and after it

  # The microphone
  sound_log_odds: 1            # the sound model's, plus 3: alone, it keeps the model's own events

  # The airflow sensor. A length is log(seconds / 10), up to 25 s, of a fall of 30% or more.
  flow_apnea: 6                # down 90% for 10 s (AASM)
  flow_fall: 0.3               # down 30% from the baseline for 10 s
  flow_fall_from_recovery: 0   # down 30% only from the recovery breaths
  flow_slight_fall: 0          # down 15%
  flow_log_length: 0

  # The belts, likewise
  belt_pause: 0.4              # no effort for 10 s
  belt_fall: 0
  belt_fall_from_recovery: 0
  belt_slight_fall: 0
  belt_log_length: 0

  # Sensors together
  flow_hypopnea: 2.5           # the length of a fall from the baseline, if a 3-point dip follows (AASM)
  belt_hypopnea: 1.5           # the same in the belts
  dip_in_train: 0.5            # for a 3-point dip: apneas and confirmed hypopneas within 30 minutes, over 15; up to 1
  pause_unrefuted: 3           # a pause on the belt, and no airflow sensor shows that air moved
  breathing_steady: -0.8       # airflow and belts are both valid, and neither falls from its baseline
  no_dip: -0.5                 # SpO2 is valid, and no dip follows a fall in breathing
  none_nearby: -20             # the same, and no apnea or confirmed hypopnea lies within 30 minutes

  # Airflow while no oximeter is valid. The last three describe falls by half, unless in panting.
  unwatched_fall: 1.35         # a fall from the baseline: alone it stays a doubtful candidate
  halved_log_length: 1.7
  halved_neighbours: 0.22      # such falls and apneas within 10 minutes, up to 8
  halved_recovery: 0.5         # a breath a quarter over the baseline ends it

# Added where exactly these sensors are valid, as in "flow+spo2". `screening train` sets them.
offsets: {}

# A laboratory's index has a gamma distribution. With all rates per hour, its mean is
#   unseen + per_event * events ** power + per_hypopnea * hypopneas + per_doubtful * doubtful
# and its standard deviation rises with the mean from sd_least towards sd_most.
errors:
  confirmed:  {unseen: 1.5, per_event: 1.35, power: 0.91, per_hypopnea: 0,   per_doubtful: 0.3, sd_least: 1,  sd_most: 8,    sd_rise: 9}
  oximeter:   {unseen: 1.5, per_event: 1.5,  power: 0.88, per_hypopnea: 0,   per_doubtful: 0.3, sd_least: 1,  sd_most: 10.8, sd_rise: 9}
  microphone: {unseen: 1.5, per_event: 1.3,  power: 0.9,  per_hypopnea: 0.8, per_doubtful: 0.5, sd_least: 2,  sd_most: 13,   sd_rise: 12}
  airflow:    {unseen: 9,   per_event: 1.1,  power: 0.93, per_hypopnea: 0.3, per_doubtful: 1.6, sd_least: 10, sd_most: 15,   sd_rise: 15}
  uncertain:  {unseen: 9,   per_event: 0.9,  power: 0.98, per_hypopnea: 0,   per_doubtful: 0.5, sd_least: 10, sd_most: 20,   sd_rise: 15}

answer:
  positive_from: 0.75
  negative_up_to: 0.15
  clustering: 4
  short_share: 0.25
  agreement_per_hour: 5
  disputed_share: 0.5
  lasting_share: 0.67
