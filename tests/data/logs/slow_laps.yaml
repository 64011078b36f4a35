# An exact flight at 0.4 m/s. Right: arrived after about 30.8 s.
path: {type: circle, radius: 1, altitude: 1, laps: 2}
formation: {keyframes: [{offsets: [[0, 0, 0]]}]}
vehicle: crazyflie
