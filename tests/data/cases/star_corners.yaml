# A Crazyflie's star with tips 0.7 m out. Right: check warns of the rounding.
path: {type: waypoints, curve: straight, heading: 0, points: [[0.7, 0.0, 1.2], [-0.566, 0.411, 1.2], [0.216, -0.666, 1.2], [0.216, 0.666, 1.2], [-0.566, -0.411, 1.2], [0.7, -0.0, 1.2]]}
formation: {keyframes: [{offsets: [[0, 0, 0]]}]}
vehicle: crazyflie
