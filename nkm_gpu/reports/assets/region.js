// A disc in a slice, or a ball in a volume: its statistics, its curve of HU against keV, and its flag.
let region = null;

function voxelsOf({ center, radius }) {
  const near = (axis) => [...Array(data.extent[axis]).keys()].filter((at) => Math.abs(place(axis, at) - center[axis]) <= radius);
  const [columns, rows, slices] = [near(0), near(1), depth > 1 ? near(2) : [0]];
  const found = [];
  for (const z of slices)
    for (const y of rows)
      for (const x of columns) {
        const offsets = [x, y, z].slice(0, depth > 1 ? 3 : 2).map((at, axis) => place(axis, at) - center[axis]);
        if (Math.hypot(...offsets) <= radius) found.push(indexOf([x, y, z]));
      }
  return found;
}

function meanAndDeviation(map, indices, energy) {
  const mean = indices.reduce((sum, index) => sum + map.read(index, energy), 0) / indices.length;
  const squares = indices.reduce((sum, index) => sum + (map.read(index, energy) - mean) ** 2, 0);
  return [mean, Math.sqrt(squares / indices.length)];
}

function drawCurve(indices) {
  const basis = basisMaps.map((map) => meanAndDeviation(map, indices)[0]);
  const first = Math.max(0, data.energies.findIndex((energy) => energy >= 40));
  const energies = data.energies.slice(first);
  const means = data.factors.slice(first).map((row) => row.reduce((sum, factor, material) => sum + factor * basis[material], -1000));
  const [low, high] = [Math.min(...means) - 10, Math.max(...means) + 10];
  const x = (energy) => 50 + (295 * (energy - energies[0])) / (energies.at(-1) - energies[0] || 1);
  const y = (value) => 190 - (175 * (value - low)) / (high - low);
  const text = (left, top, anchor, words) => `<text x="${left}" y="${top}" text-anchor="${anchor}">${words}</text>`;
  element("curve").innerHTML = [
    `<path d="M50 15V190H345" /><polyline points="${means.map((mean, k) => [x(energies[k]), y(mean)]).join(" ")}" />`,
    ...energies.filter((energy) => energy % 40 === 0).map((energy) => text(x(energy), 204, "middle", energy)),
    ...[low, (low + high) / 2, high].map((value) => text(45, y(value) + 4, "end", value.toFixed(0))),
    text(200, 218, "middle", "keV") + text(56, 12, "start", "HU"),
  ].join("");
}

function showRegion() {
  const indices = region ? voxelsOf(region) : [];
  element("region").hidden = !indices.length;
  if (!indices.length) return;
  const rows = maps.map((map) => {
    const [mean, deviation] = meanAndDeviation(map, indices, element("energy").value);
    return [map.name, withUnit(map, mean), withUnit(map, deviation)];
  });
  element("statistics").replaceChildren();
  for (const cells of [[`${indices.length} pixels`, "mean", "standard deviation"], ...rows]) {
    const row = element("statistics").insertRow();
    for (const cell of cells) row.insertCell().textContent = cell;
  }
  element("flag").value = `--region roi:${[...region.center.slice(0, depth > 1 ? 3 : 2), region.radius].join(",")}`;
  if (vmi) drawCurve(indices);
}

element("copy").addEventListener("click", () => {
  element("flag").select();
  document.execCommand("copy");
});
