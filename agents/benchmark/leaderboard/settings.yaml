# Written by studies/leaderboard_settings.py.
ffmpcc:
  control: rotors
  settings: {max_progress_acceleration: 56.0, contour: 8000.0, formation: 4640.0, progress: 2.4, body_rate: 0.04, progress_acceleration: 0.00225,
    lag: 479.0}
  candidates: 48
  objective: 3.71
  objective_of_defaults: 4.0
ffmpcc_paper:
  control: rates
  settings: {}
  candidates: 48
  objective: 18.78
  objective_of_defaults: 20.71
mpcc:
  control: rates
  settings: {lag: 480.0, progress: 0.3, body_rate: 0.16, thrust_rate: 0.0001, max_progress_acceleration: 14.0}
  candidates: 48
  objective: 38.92
  objective_of_defaults: 39.57
pmm_nmpc:
  control: rotors
  settings: {thrust_share: 0.175, waypoint_spacing: 1.0, position: 2040.0, velocity: 17.6}
  candidates: 48
  objective: 8.49
  objective_of_defaults: 40.33
geometric:
  control: rates
  settings: {thrust_share: 0.211, tilt_gain: 9.25, velocity_gain: 3.0, position_gain: 9.9}
  candidates: 48
  objective: 8.6
  objective_of_defaults: 13.85
ffmpcc_adaptive:
  control: rotors
  settings: {max_progress_acceleration: 39.6, formation: 1160.0, thrust_rate: 0.0001}
  candidates: 48
  objective: 3.42
  objective_of_defaults: 3.46
ffmpcc_learned:
  control: rotors
  settings: {lag: 480.0, contour: 4000.0, formation: 580.0, progress: 0.849}
  candidates: 48
  objective: 3.58
  objective_of_defaults: 3.89
neural:
  control: rates
  settings: {}
  candidates: 2
  objective: 5.27
  objective_of_defaults: 5.27
ppo:
  control: rates
  settings: {}
  candidates: 1
  objective: 49.75
  objective_of_defaults: 49.75
