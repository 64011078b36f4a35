version: 2
name: second
description: ''
path:
  type: waypoints
  scale: 1.0
  laps: 1
  heading: tangent
  points:
  - [0.0, 0.0, -2.0]
  - [0.0, 0.0, -8.0]
  - [30.0, 0.0, -8.0]
  - [30.0, 0.0, -2.0]
  closed: false
  smoothing: 0.0
  source: ''
  curve: tight
  frame: ned
  altitude: null
formation:
  keyframes:
  - {at: 0.0, shape: triangle, size: 3.0}
  assign: false
vehicle:
  mass: 1.2
  arm_length: 0.15
  inertia: [0.007, 0.007, 0.01]
  torque_coefficient: 0.012
  drag: [0.26, 0.28, 0.42]
  motor_time_constant: 0.05
  min_rotor_thrust: 0.5
  max_rotor_thrust: 17.0
  max_collective_thrust: 48.0
  max_rates: [6.0, 6.0, 3.0]
  max_speed: 21.0
conditions:
  radio:
    rate: 10.0
    delay: [0.005, 0.025]
    loss: 0.0
    burst: 3.0
  noise: {position: 0.02, velocity: 0.05, attitude: 0.008726646259971648, rates: 0.02}
  start_offset: 0.05
  air: {wind: 0.0, gust: 0.0, gust_time: 1.0, downwash: 0.0}
  mismatch: {mass: 0.0, inertia: 0.0, drag: 0.0, motor_lag: 0.0}
  actuation_delay: 0.0
neighbours: {}
events: []
rules: {corridor: 5.0, arrival_radius: 0.75, collision_distance: 0.4}
