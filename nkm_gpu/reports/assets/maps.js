// The maps of `data`: basis images as (materials, z, y, x), from which all others are mixed. A voxel is [x, y, z].
const element = (id) => document.getElementById(id);
const values = new Float32Array(Uint8Array.from(atob(data.values), (letter) => letter.charCodeAt(0)).buffer);
const [width, height, depth] = data.extent;
const voxels = width * height * depth;
const place = (axis, index) => data.origin[axis] + index * data.steps[axis];
const indexOf = ([x, y, z]) => (z * height + y) * width + x;
const mixed = (factors, index) => factors.reduce((sum, factor, material) => sum + factor * values[material * voxels + index], 0);

// `read` takes a voxel's index, and the index of the energy.
function hounsfieldMap(name, without) {
  const factors = data.factors.map((row) => row.map((factor, material) => (material === without ? 0 : factor)));
  const read = (index, energy) => 1000 * (mixed(factors[energy], index) - 1);
  return { name, unit: "HU", digits: 0, window: data.windows.at(-1), hasEnergy: true, read };
}

function basisMap(name, material) {
  const read = (index) => 1000 * values[material * voxels + index];
  return { name, unit: "mg/ml", digits: 2, window: data.windows[material].map((end) => 1000 * end), read };
}

function atomicNumberMap() {
  const read = (index) => {
    const [density, moment] = data.electrons.map((factors) => mixed(factors, index));
    return density > data.atomicNumber.empty && moment > 0 ? (moment / density) ** (1 / data.atomicNumber.exponent) : 0;
  };
  return { name: "Zeff", unit: "", digits: 2, window: [5, 14], read };
}

const vmi = data.energies.length ? hounsfieldMap("VMI") : null;
const basisMaps = data.materials.map(basisMap);
const maps = [
  ...(vmi ? [vmi, ...data.agents.map((agent) => hounsfieldMap(`VNC, without ${data.materials[agent]}`, agent))] : []),
  ...basisMaps,
  ...(data.electrons ? [atomicNumberMap()] : []),
];
const withUnit = (map, value) => `${value.toFixed(map.digits)} ${map.unit}`.trim();
