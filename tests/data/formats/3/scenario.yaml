version: 3
name: stacked
description: ''
path: {type: line, scale: 1.0, altitude: 10.0, laps: 1, heading: tangent, length: 3.0}
formation:
  keyframes:
  - at: 0.0
    offsets:
    - [0.0, 0.0, 0.35]
    - [0.0, 0.0, 0.0]
  assign: false
vehicle:
  mass: 0.03
  arm_length: 0.043
  inertia: [1.43e-05, 1.43e-05, 2.89e-05]
  torque_coefficient: 0.033913043
  drag: [0.007333413, 0.007333413, 0.005403515]
  motor_time_constant: 0.072
  min_rotor_thrust: 0.0
  max_rotor_thrust: 0.14375
  max_collective_thrust: 0.575
  max_rates: [6.0, 6.0, 3.0]
  max_speed: 4.0
  rate_bandwidth: 16.7
  span: 0.13
conditions:
  radio:
    rate: 10.0
    delay: [0.005, 0.025]
    loss: 0.0
    burst: 3.0
  noise: {position: 0.0065, velocity: 0.01625, attitude: 0.008726646259971648, rates: 0.02}
  start_offset: 0.01625
  air: {wind: 0.0, gust: 0.0, gust_time: 1.0, downwash: 1.0, downwash_model: momentum}
  mismatch: {mass: 0.0, inertia: 0.0, drag: 0.0, motor_lag: 0.0}
  actuation_delay: 0.0
neighbours: {}
events: []
rules: {corridor: 1.625, arrival_radius: 0.24375, collision_distance: 0.13, time_limit: 0.4}
