// The 3-D replay of flights and their obstacles. It draws an orthographic view on a 2-D canvas, so it needs no WebGL.
// `data` is made by flights.py and parsed in charts.js.
const canvas = document.getElementById("replay");
const pen = canvas.getContext("2d");
const [slider, play, clock, follow] = ["time", "play", "clock", "follow"].map((id) => document.getElementById(id));

const lanePoints = data.flights.flatMap((flight) => flight.lanes.flat());
const [low, high] = [Math.min, Math.max].map((pick) =>
  [0, 1, 2].map((axis) => lanePoints.reduce((best, point) => pick(best, point[axis]), lanePoints[0][axis])),
);
const middle = low.map((value, axis) => (value + high[axis]) / 2);
const extent = Math.hypot(...high.map((value, axis) => value - low[axis])) + 5;
const view = { azimuth: -1.9, elevation: 0.7, zoom: 1 };
const duration = Math.max(...data.flights.map((flight) => flight.end));
slider.max = (Math.ceil(duration / slider.step - 1e-6) * slider.step).toFixed(2);

const sampleOf = (flight) => Math.min(Math.round(slider.value / flight.step), flight.positions.length - 1);
const moved = (point, direction, distance) => point.map((value, axis) => value + distance * direction[axis]);

// For each flight, the distance between the two closest drones at the start (m).
const spacings = data.flights.map(({ positions: [team] }) =>
  Math.min(...team.flatMap((one, index) => team.slice(0, index).map((other) => Math.hypot(...moved(one, other, -1))))),
);

// Draws the whole picture for the slider's time.
function draw() {
  const ratio = window.devicePixelRatio;
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  pen.scale(ratio, ratio);
  const team = data.flights[0].positions[sampleOf(data.flights[0])];
  const centre = follow.checked ? team.reduce((sum, point) => moved(sum, point, 1 / team.length), [0, 0, 0]) : middle;
  const scale = (view.zoom * Math.min(width, 1.5 * height)) / (follow.checked ? Math.min(extent, 50) : extent);
  const [cosA, sinA, cosE, sinE] = [view.azimuth, view.elevation].flatMap((angle) => [Math.cos(angle), Math.sin(angle)]);

  function project(point) {
    const [x, y, z] = moved(point, centre, -1);
    return [width / 2 + scale * (y * cosA - x * sinA), height / 2 + scale * ((x * cosA + y * sinA) * sinE - z * cosE)];
  }
  function line(points, colour, thickness, alpha = 1) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness, globalAlpha: alpha });
    pen.beginPath();
    for (const point of points) pen.lineTo(...project(point));
    pen.stroke();
  }
  function dot(point, colour, radius) {
    Object.assign(pen, { fillStyle: colour, globalAlpha: 1 });
    pen.beginPath();
    pen.arc(...project(point), radius, 0, 2 * Math.PI);
    pen.fill();
  }

  const cell = 10 ** Math.floor(Math.log10(extent / 3));
  const [from, to] = [low.map((v) => cell * Math.floor(v / cell)), high.map((v) => cell * Math.ceil(v / cell))];
  for (let x = from[0]; x <= to[0]; x += cell) line([[x, from[1], 0], [x, to[1], 0]], "#e4e4e4", 1);
  for (let y = from[1]; y <= to[1]; y += cell) line([[from[0], y, 0], [to[0], y, 0]], "#e4e4e4", 1);
  Object.assign(pen, { fillStyle: "#555", font: "13px system-ui, sans-serif" });
  pen.fillText(`ground grid: ${cell} m`, 10, height - 10);

  const scene = { project, line, centre, scale, width, height, towards: [cosA, sinA], sinE, cosE };
  const drawNearer = drawObstacles(scene, team);

  for (const [index, flight] of data.flights.entries()) {
    const sample = sampleOf(flight);
    const arm = Math.max(3, Math.min(7, (scale * spacings[index]) / 3)); // pixels; less if drones would overlap
    const coarse = Math.floor(sample / flight.every);
    for (const pair of flight.outlines[coarse]) line(pair.map((drone) => flight.fitted[sample][drone]), "#888", 1);
    flight.colours.forEach((colour, drone) => {
      const position = flight.positions[sample][drone];
      line(flight.lanes[drone], colour, 1, 0.35);
      line(flight.positions.slice(0, sample + 1).map((row) => row[drone]), colour, 2, 0.8);
      for (const point of flight.plans[coarse][drone]) if (point[0] !== null) dot(point, colour, 1.6);
      const [forward, left] = flight.axes[sample][drone];
      if (flight.bridged?.[sample][drone]) {
        dot(position, colour, 6);
        dot(position, "#fff", 4);
        return;
      }
      if (forward[0] === null) {
        dot(position, colour, 6);
        dot(position, "#000", 2.5);
        return;
      }
      for (const side of [1, -1]) {
        const ends = [arm, -arm].map((pixels) => moved(position, moved(forward, left, side), pixels / scale));
        line(ends, "#000", 1.5);
        for (const end of ends) dot(end, colour, arm / 2);
      }
    });
  }
  drawNearer();
  drawHits(scene, Number(slider.value));
  clock.textContent = `${Number(slider.value).toFixed(2)} s`;
}

// The obstacles, which are drawn from back to front. A body is [id, kind, x, y, z, three half extents, yaw].
const [CYLINDER, SPHERE, BOX] = [1, 2, 3];
const obstacleSet = document.getElementById("whose");
data.obstacles.sets.forEach((set, index) => obstacleSet.add(new Option(set.label, index)));
obstacleSet.parentElement.hidden = data.obstacles.sets.length < 2;

const footprintRadius = (body) => (body[1] === BOX ? Math.hypot(body[5], body[6]) : body[5]);

function shaded(colour, light) {
  const parts = [1, 3, 5].map((at) => Math.min(255, Math.round(light * parseInt(colour.slice(at, at + 2), 16))));
  return `rgb(${parts})`;
}

function drawBody(scene, body, colour, alpha) {
  const [, kind, x, y, z, length, width, height, yaw] = body;
  const fill = (light, trace) => {
    Object.assign(pen, { fillStyle: shaded(colour, light), globalAlpha: alpha });
    pen.beginPath();
    trace();
    pen.fill();
  };
  const radius = Math.max(scene.scale * length, 0.4);
  if (kind === SPHERE) {
    const [u, v] = scene.project([x, y, z]);
    fill(0.95, () => pen.arc(u, v, radius, 0, 2 * Math.PI));
    fill(1.15, () => pen.arc(u + 0.15 * radius, v - 0.2 * radius, 0.65 * radius, 0, 2 * Math.PI));
  } else if (kind === CYLINDER) {
    const [[u, top], [, foot]] = [height, -height].map((rise) => scene.project([x, y, z + rise]));
    fill(1, () => {
      pen.ellipse(u, foot, radius, radius * scene.sinE, 0, 0, Math.PI);
      pen.ellipse(u, top, radius, radius * scene.sinE, 0, Math.PI, 0, true);
    });
    fill(1.35, () => pen.ellipse(u, top, radius, radius * scene.sinE, 0, 0, 2 * Math.PI));
  } else {
    const [cos, sin] = [Math.cos(yaw), Math.sin(yaw)];
    const corner = ([a, b], rise) =>
      scene.project([x + a * length * cos - b * width * sin, y + a * length * sin + b * width * cos, z + rise]);
    const ring = [[1, -1], [1, 1], [-1, 1], [-1, -1]];
    const face = (light, points) => fill(light, () => points.forEach((point) => pen.lineTo(...point)));
    ring.forEach((from, side) => {
      const [to, outward] = [ring[(side + 1) % 4], yaw + (side * Math.PI) / 2];
      if (Math.cos(outward) * scene.towards[0] + Math.sin(outward) * scene.towards[1] <= 0) return;
      face(side % 2 ? 0.85 : 1, [corner(from, -height), corner(to, -height), corner(to, height), corner(from, height)]);
    });
    face(1.2, ring.map((each) => corner(each, height)));
  }
}

// Draws the obstacles behind the team, and returns a function that draws those in front of it.
function drawObstacles(scene, team) {
  const { sets, hits, colours, most } = data.obstacles;
  const set = sets[obstacleSet.selectedIndex];
  const [x, y] = team.reduce((sum, point) => moved(sum, point, 1 / team.length), [0, 0, 0]);
  const nearness = (body) => (body[2] - x) * scene.towards[0] + (body[3] - y) * scene.towards[1];
  let shown = set.bodies.filter((body) => {
    const [[u, v], reach] = [scene.project(body.slice(2, 5)), scene.scale * footprintRadius(body)];
    const rise = reach + scene.scale * body[7] * scene.cosE;
    return u > -reach && u < scene.width + reach && v > -rise && v < scene.height + rise;
  });
  if (shown.length > most) {
    const gaps = shown.map((body) => [Math.hypot(body[2] - x, body[3] - y) - footprintRadius(body), body]);
    shown = gaps.sort((a, b) => a[0] - b[0]).slice(0, most).map(([, body]) => body);
  }
  shown.sort((a, b) => nearness(a) - nearness(b));
  const struck = hits.filter((hit) => hit.set === obstacleSet.selectedIndex).map((hit) => hit.id);
  const drawAll = (bodies, alpha) => {
    for (const body of bodies) {
      const plain = body[1] === CYLINDER ? colours.trunk : colours.block;
      drawBody(scene, body, struck.includes(body[0]) ? colours.hit : plain, struck.includes(body[0]) ? 0.6 : alpha);
    }
  };
  // In an orthographic view the trunks of a forest hide each other, so all obstacles are translucent.
  drawAll(shown.filter((body) => nearness(body) <= 0), 0.5);
  return () => {
    drawAll(shown.filter((body) => nearness(body) > 0), 0.25);
    for (const corners of set.openings) scene.line(corners, colours.opening, 2.5);
  };
}

// Marks each hit with a ring, which is thin before the time of the hit and thick after it.
function drawHits(scene, time) {
  for (const hit of data.obstacles.hits) {
    const [u, v] = scene.project(hit.position);
    const colour = data.obstacles.colours.hit;
    Object.assign(pen, { strokeStyle: colour, lineWidth: time + 1e-6 >= hit.time ? 3 : 1, globalAlpha: 1 });
    pen.beginPath();
    pen.arc(u, v, 13, 0, 2 * Math.PI);
    pen.stroke();
    const text = `${hit.text} at ${hit.time.toFixed(2)} s`;
    Object.assign(pen, { strokeStyle: "#fff", fillStyle: colour, lineWidth: 4, lineJoin: "round" });
    pen.strokeText(text, u + 18, v - 10);
    pen.fillText(text, u + 18, v - 10);
  }
}

// The controls.
let started = null; // while playing, the value of performance.now() that corresponds to the flight's time 0
function setPlaying(playing) {
  if (playing && Number(slider.value) >= Number(slider.max)) slider.value = 0;
  started = playing ? performance.now() - 1000 * slider.value : null;
  play.textContent = playing ? "Pause" : "Play";
  if (playing) requestAnimationFrame(advance);
}
function advance() {
  if (started === null) return;
  const time = (performance.now() - started) / 1000;
  slider.value = time;
  draw();
  if (time >= duration) setPlaying(false);
  else requestAnimationFrame(advance);
}

play.onclick = () => setPlaying(started === null);
slider.oninput = () => (setPlaying(false), draw());
follow.onchange = obstacleSet.onchange = window.onresize = draw;
canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
canvas.onpointermove = (event) => {
  if (!event.buttons) return;
  view.azimuth -= event.movementX / 150;
  view.elevation = Math.max(0, Math.min(Math.PI / 2, view.elevation + event.movementY / 150));
  draw();
};
canvas.onwheel = (event) => {
  event.preventDefault();
  view.zoom = Math.max(0.2, Math.min(100, view.zoom * Math.exp(-event.deltaY / 500)));
  draw();
};
draw();
