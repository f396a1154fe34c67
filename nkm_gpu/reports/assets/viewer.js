// One plane, or three that meet at the crosshairs.
const crosshairs = data.extent.map((size) => size >> 1);
const chosen = () => maps[element("image").value];
const setting = (id) => Number(element(id).value);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const span = (axis) => data.extent[axis] * Math.abs(data.steps[axis]);
// In pixels of the screen for each cm, without zoom.
const SCALE = (depth > 1 ? 350 : 620) / Math.max(span(0), span(1), depth > 1 ? span(2) : 0);

// From a voxel to its red, green and blue.
function painter() {
  const [map, energy, range, top] = [chosen(), setting("energy"), setting("width"), setting("top")];
  const [low, agent, [clear, opaque]] = [setting("level") - range / 2, basisMaps[setting("overlay")], data.fading];
  return (voxel) => {
    const radius = Math.hypot(place(0, voxel[0]), place(1, voxel[1]));
    if (data.markedRadius && Math.abs(radius - data.markedRadius) < data.steps[0] / 2) return [255, 150, 0];
    const grey = clamp((255 * (map.read(indexOf(voxel), energy) - low)) / range, 0, 255);
    const share = agent ? clamp(agent.read(indexOf(voxel)) / top, 0, 1) : 0;
    const opacity = clamp((share - clear) / (opaque - clear), 0, 1);
    return data.colors[Math.round(share * (data.colors.length - 1))].map((part) => grey + opacity * (part - grey));
  };
}

// `across`, `down` and `through` are axes: 0 for x, 1 for y and 2 for z, which is drawn upward.
class Plane {
  constructor(across, down, through) {
    Object.assign(this, { axes: [across, down], through });
    const figure = element("planes").appendChild(document.createElement("figure"));
    this.canvas = figure.appendChild(document.createElement("canvas"));
    [this.canvas.width, this.canvas.height] = this.axes.map((axis) => Math.max(Math.round(SCALE * span(axis)), 40));
    const label = figure.appendChild(document.createElement("label"));
    this.caption = label.appendChild(document.createElement("span"));
    this.slider = Object.assign(label.appendChild(document.createElement("input")), { type: "range", max: data.extent[through] - 1 });
    label.hidden = data.extent[through] === 1;
    this.slider.addEventListener("input", () => moveTo(crosshairs.with(through, Number(this.slider.value))));
    this.canvas.addEventListener("pointerdown", (event) => (this.pressed = this.under(event)));
    this.canvas.addEventListener("pointermove", (event) => this.follow(event));
    this.canvas.addEventListener("pointerup", (event) => this.release(event));
    this.canvas.addEventListener("pointerleave", () => (this.pressed = null));
  }

  // Along one side of the canvas: the first voxel shown, and the screen's pixels for each voxel.
  view(side) {
    const [axis, size] = [this.axes[side], side ? this.canvas.height : this.canvas.width];
    const count = data.extent[axis] / setting("zoom");
    const first = clamp(crosshairs[axis] + 0.5 - count / 2, 0, data.extent[axis] - count);
    return axis === 2 ? [first + count, -size / count] : [first, size / count];
  }

  onScreen(side, index) {
    const [first, pixels] = this.view(side);
    return (index + 0.5 - first) * pixels;
  }

  under(event) {
    const [box, voxel] = [this.canvas.getBoundingClientRect(), [...crosshairs]];
    [event.clientX - box.left, event.clientY - box.top].forEach((pixel, side) => {
      const [first, pixels] = this.view(side);
      voxel[this.axes[side]] = clamp(Math.floor(first + pixel / pixels), 0, data.extent[this.axes[side]] - 1);
    });
    return voxel;
  }

  dragged(voxel) {
    return this.pressed ? Math.hypot(...voxel.map((at, axis) => (at - this.pressed[axis]) * data.steps[axis])) : 0;
  }

  follow(event) {
    const voxel = this.under(event);
    const where = voxel.slice(0, depth > 1 ? 3 : 2).map((at, axis) => `${"xyz"[axis]} = ${place(axis, at).toFixed(2)}`);
    const agent = basisMaps[setting("overlay")];
    const amount = agent ? `; ${agent.name} ${withUnit(agent, agent.read(indexOf(voxel)))}` : "";
    element("readout").textContent = `${withUnit(chosen(), chosen().read(indexOf(voxel), setting("energy")))} at ${where.join(", ")} cm${amount}`;
    if (!this.dragged(voxel)) return;
    // Rounded as the flag is, and a little off the pixels' centers, so that an export takes the same pixels.
    const rounded = (length) => Number(length.toFixed(4));
    region = { center: this.pressed.map((at, axis) => rounded(place(axis, at))), radius: rounded(this.dragged(voxel) + data.steps[0] / 40) };
    planes.forEach((plane) => plane.draw());
  }

  release(event) {
    const voxel = this.under(event);
    if (this.dragged(voxel)) showRegion();
    else if (this.pressed) moveTo(voxel);
    this.pressed = null;
  }

  render() {
    const [paint, [columns, rows]] = [painter(), this.axes.map((axis) => data.extent[axis])];
    const [picture, voxel] = [new ImageData(columns, rows), [...crosshairs]];
    for (let pixel = 0; pixel < columns * rows; pixel++) {
      [voxel[this.axes[0]], voxel[this.axes[1]]] = [pixel % columns, Math.floor(pixel / columns)];
      picture.data.set([...paint(voxel), 255], 4 * pixel);
    }
    this.picture = new OffscreenCanvas(columns, rows);
    this.picture.getContext("2d").putImageData(picture, 0, 0);
    this.slider.value = crosshairs[this.through];
    this.caption.textContent = `${"xyz"[this.through]} = ${place(this.through, crosshairs[this.through]).toFixed(2)} cm`;
    this.draw();
  }

  draw() {
    const [pen, [left, wide], [top, tall]] = [this.canvas.getContext("2d"), this.view(0), this.view(1)];
    pen.imageSmoothingEnabled = false;
    pen.setTransform(wide, 0, 0, tall, -left * wide, -top * tall);
    pen.drawImage(this.picture, 0, 0);
    pen.resetTransform();
    const [x, y] = this.axes.map((axis, side) => this.onScreen(side, crosshairs[axis]));
    pen.strokeStyle = "#39c6ff80";
    if (depth > 1) pen.stroke(new Path2D(`M${x} 0V${this.canvas.height}M0 ${y}H${this.canvas.width}`));
    const perCm = [wide, tall].map((pixels, side) => Math.abs(pixels / data.steps[this.axes[side]]));
    if (region) this.drawRegion(pen, perCm);
    const bar = 10 ** Math.floor(Math.log10(this.canvas.width / perCm[0] / 3));
    pen.fillStyle = "#ffe45c";
    pen.fillRect(8, this.canvas.height - 9, bar * perCm[0], 3);
    pen.fillText(`${Number(bar.toPrecision(1))} cm`, 8, this.canvas.height - 13);
  }

  drawRegion(pen, perCm) {
    const away = depth > 1 ? place(this.through, crosshairs[this.through]) - region.center[this.through] : 0;
    const radius = Math.sqrt(Math.max(region.radius ** 2 - away ** 2, 0));
    const center = this.axes.map((axis, side) => this.onScreen(side, (region.center[axis] - data.origin[axis]) / data.steps[axis]));
    pen.strokeStyle = "#5cff8a";
    pen.beginPath();
    pen.ellipse(...center, ...perCm.map((pixels) => pixels * radius), 0, 0, 2 * Math.PI);
    pen.stroke();
  }
}

const planes = [new Plane(0, 1, 2), ...(depth > 1 ? [new Plane(0, 2, 1), new Plane(1, 2, 0)] : [])];

function moveTo(voxel) {
  crosshairs.splice(0, 3, ...voxel);
  planes.forEach((plane) => plane.render());
}

function update() {
  element("energy-label").hidden = !chosen().hasEnergy;
  element("top-label").hidden = setting("overlay") < 0;
  element("energy-text").textContent = `${data.energies[setting("energy")]} keV`;
  element("top-text").textContent = `${setting("top").toFixed(1)} mg/ml`;
  element("zoom-text").textContent = `${setting("zoom")}x`;
  for (const id of ["level", "width"]) element(`${id}-text`).textContent = withUnit(chosen(), setting(id));
  moveTo([...crosshairs]);
}

function resetWindow() {
  const [low, high] = chosen().window;
  const range = high - low || 1;
  const reach = chosen().hasEnergy ? 6 * range : range;
  Object.assign(element("level"), { min: low - reach / 2, max: high + reach, value: (low + high) / 2 });
  Object.assign(element("width"), { min: range / 50, max: range + reach, value: range });
}

function resetOverlay() {
  const top = data.scales[setting("overlay")] ?? 1;
  Object.assign(element("top"), { min: top / 20, max: 3 * top, value: top });
}

maps.forEach((map, index) => element("image").add(new Option(map.name, index)));
data.materials.forEach((name, index) => element("overlay").add(new Option(name, index, false, index === data.agents[0])));
Object.assign(element("energy"), { max: data.energies.length - 1, value: data.energy });
element("colors").style.background = `linear-gradient(to right, ${data.colors.map((color) => `rgb(${color})`)})`;
element("marked").hidden = !data.markedRadius;
element("image").addEventListener("input", resetWindow);
element("overlay").addEventListener("input", resetOverlay);
element("energy").addEventListener("input", showRegion);
for (const id of ["image", "overlay", "energy", "level", "width", "top", "zoom"]) element(id).addEventListener("input", update);
resetWindow();
resetOverlay();
update();
