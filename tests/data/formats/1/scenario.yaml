version: 1
name: first
description: ''
path:
  type: waypoints
  scale: 1.0
  laps: 1
  heading: tangent
  points:
  - [0.0, 0.0, 5.0]
  - [3.0, 0.0, 5.0]
  closed: false
  smoothing: 0.0
  source: ''
  altitude: null
formation:
  keyframes:
  - at: 0.0
    offsets:
    - [0.0, 2.0, 0.0]
    - [0.0, -2.0, 0.0]
  - {at: 1.0, shape: line, size: 3.0}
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
    delay: [0.02, 0.1]
    loss: 0.2
    burst: 3.0
  noise: {position: 0.04, velocity: 0.1, attitude: 0.017453292519943295, rates: 0.04}
  start_offset: 0.3
  air: {wind: 4.0, gust: 1.5, gust_time: 1.0, downwash: 1.0}
  mismatch: {mass: 0.1, inertia: 0.2, drag: 0.3, motor_lag: 0.3}
  actuation_delay: 0.01
neighbours: {range: 30.0}
events:
- {type: thrust_cap, start: 0.0, drone: 1, fraction: 0.8}
rules: {corridor: 5.0, arrival_radius: 0.75, collision_distance: 0.4}
