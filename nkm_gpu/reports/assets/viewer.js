// Draws `data`: basis images as (materials, z, y, x), from which a VMI is mixed at any energy.
const element = (id) => document.getElementById(id);
const values = new Float32Array(Uint8Array.from(atob(data.values), (letter) => letter.charCodeAt(0)).buffer);
const [width, height, depth] = data.extent;
const voxels = width * height * depth;
const VMI = data.materials.length;
const chosen = () => Number(element("image").value);
const unit = () => (chosen() === VMI ? "HU" : "g/cm\u00b3");
const rounded = (value) => value.toFixed(chosen() === VMI ? 0 : 4);
const place = (axis, index) => data.origin[axis] + index * data.steps[axis];

function reader() {
  const image = chosen();
  const factors = data.factors[element("energy").value];
  return ([x, y, z]) => {
    const voxel = (z * height + y) * width + x;
    if (image !== VMI) return values[image * voxels + voxel];
    return 1000 * factors.reduce((sum, factor, material) => sum + factor * values[material * voxels + voxel], -1);
  };
}

// `across`, `down` and `through` are axes: 0 for x, 1 for y and 2 for z, which is drawn upward.
function addPlane(across, down, through) {
  const figure = element("planes").appendChild(document.createElement("figure"));
  const canvas = figure.appendChild(document.createElement("canvas"));
  const label = figure.appendChild(document.createElement("label"));
  const caption = label.appendChild(document.createElement("span"));
  const slider = label.appendChild(document.createElement("input"));
  Object.assign(slider, { type: "range", max: data.extent[through] - 1, value: data.extent[through] >> 1 });
  label.hidden = data.extent[through] === 1;
  [canvas.width, canvas.height] = [data.extent[across], data.extent[down]];
  const size = (axis) => data.extent[axis] * Math.abs(data.steps[axis]);
  const scale = (depth > 1 ? 350 : 620) / Math.max(size(0), size(1), depth > 1 ? size(2) : 0);
  canvas.style.width = `${scale * size(across)}px`;
  canvas.style.height = `${Math.max(scale * size(down), 12)}px`;

  const voxelAt = (column, row) => {
    const voxel = [];
    voxel[across] = column;
    voxel[down] = down === 2 ? canvas.height - 1 - row : row;
    voxel[through] = Number(slider.value);
    return voxel;
  };
  const draw = () => {
    const [read, span] = [reader(), Number(element("width").value)];
    const low = Number(element("level").value) - span / 2;
    const picture = new ImageData(canvas.width, canvas.height);
    for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
      const voxel = voxelAt(pixel % canvas.width, Math.floor(pixel / canvas.width));
      const grey = (255 * (read(voxel) - low)) / span;
      const radius = Math.hypot(place(0, voxel[0]), place(1, voxel[1]));
      const isMarked = data.markedRadius && Math.abs(radius - data.markedRadius) < data.steps[0] / 2;
      picture.data.set(isMarked ? [255, 150, 0, 255] : [grey, grey, grey, 255], 4 * pixel);
    }
    canvas.getContext("2d").putImageData(picture, 0, 0);
    caption.textContent = `${"xyz"[through]} = ${place(through, Number(slider.value)).toFixed(2)} cm`;
  };
  slider.addEventListener("input", draw);
  canvas.addEventListener("pointermove", (event) => {
    const box = canvas.getBoundingClientRect();
    const index = (share, count) => Math.max(0, Math.min(count - 1, Math.floor(share * count)));
    const voxel = voxelAt(
      index((event.clientX - box.left) / box.width, canvas.width),
      index((event.clientY - box.top) / box.height, canvas.height),
    );
    const where = voxel.slice(0, depth > 1 ? 3 : 2).map((at, axis) => `${"xyz"[axis]} = ${place(axis, at).toFixed(2)}`);
    element("readout").textContent = `${rounded(reader()(voxel))} ${unit()} at ${where.join(", ")} cm`;
  });
  return draw;
}

const drawers = [addPlane(0, 1, 2), ...(depth > 1 ? [addPlane(0, 2, 1), addPlane(1, 2, 0)] : [])];

function drawAll() {
  element("energy-label").hidden = chosen() !== VMI;
  element("energy-text").textContent = `${data.energies[element("energy").value]} keV`;
  for (const id of ["level", "width"]) element(`${id}-text`).textContent = `${rounded(Number(element(id).value))} ${unit()}`;
  drawers.forEach((draw) => draw());
}

function resetWindow() {
  const [low, high] = data.windows[chosen()];
  const span = high - low || 1;
  const reach = chosen() === VMI ? 6 * span : span;
  Object.assign(element("level"), { min: low - reach / 2, max: high + reach, value: (low + high) / 2 });
  Object.assign(element("width"), { min: span / 50, max: span + reach, value: span });
  drawAll();
}

if (data.energies.length) element("image").add(new Option("VMI", VMI));
data.materials.forEach((name, index) => element("image").add(new Option(name, index)));
Object.assign(element("energy"), { max: data.energies.length - 1, value: data.energy });
element("marked").hidden = !data.markedRadius;
element("image").addEventListener("input", resetWindow);
for (const id of ["energy", "level", "width"]) element(id).addEventListener("input", drawAll);
resetWindow();
