// Shows each `.viewer`: three linked planes of a volume, with labels and surfaces upon them.

const SHOWN_AXES = [[1, 2], [0, 2], [0, 1]]; // What runs to the right, and what up, in each plane.
const LINES = { white: "rgb(0,150,255)", pial: "rgb(255,70,50)" };
const STRUCTURE_ZOOM = 3;
const make = (name, properties, ...children) => {
  const element = Object.assign(document.createElement(name), properties);
  element.append(...children);
  return element;
};

async function inflate(text) {
  const letters = atob(text), packed = new Uint8Array(letters.length);
  for (let n = 0; n < packed.length; n++) packed[n] = letters.charCodeAt(n);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function readColumns(text) {
  const bytes = await inflate(text), count = bytes.length / 12;
  return [0, 4, 8].map(first => new Int32Array(count).map((_, n) => {
    let value = 0;
    for (let byte = 0; byte < 4; byte++) value |= bytes[(first + byte) * count + n] << (8 * byte);
    return (value >>> 1) ^ -(value & 1);
  }));
}

function summed(steps) {
  for (let n = 1; n < steps.length; n++) steps[n] += steps[n - 1];
  return steps;
}

// Positions come out in voxels, an array for each axis.
async function readMesh(mesh, { mm, stepsPerMm }) {
  const [faces, white, lift] = await Promise.all([mesh.faces, mesh.white, mesh.pial].map(readColumns));
  [faces[0], ...white, ...lift].forEach(summed);
  for (const corner of [1, 2]) faces[corner] = faces[corner].map((step, n) => step + faces[corner - 1][n]);
  const raised = share => white.map((steps, axis) => new Float32Array(steps).map(
    (step, n) => (step + share * lift[axis][n]) / (stepsPerMm * mm[axis]),
  ));
  return { faces, white: raised(0), pial: raised(1) };
}

async function readImage({ url, tile: [wide, high] }, [X, Y, Z]) {
  const sheet = make("img", { src: url });
  await sheet.decode();
  const { width, height } = sheet, context = make("canvas", { width, height }).getContext("2d", { willReadFrequently: true });
  context.drawImage(sheet, 0, 0);
  const pixels = context.getImageData(0, 0, width, height).data, grey = new Uint8Array(X * Y * Z);
  for (let z = 0, n = 0; z < Z; z++) {
    const corner = Math.floor(z / (width / wide)) * high * width + (z % (width / wide)) * wide;
    for (let y = 0; y < Y; y++) for (let x = 0; x < X; x++) grey[n++] = pixels[4 * (corner + y * width + x)];
  }
  return grey;
}

// The voxel of a label that is nearest its mean, which a curved structure does not hold.
function centreOf(rows, row, [X, Y]) {
  const voxels = [];
  for (let n = rows.indexOf(row); n >= 0; n = rows.indexOf(row, n + 1)) {
    voxels.push([n % X, Math.floor(n / X) % Y, Math.floor(n / (X * Y))]);
  }
  const mean = [0, 1, 2].map(axis => voxels.reduce((sum, voxel) => sum + voxel[axis], 0) / voxels.length);
  const distance = voxel => Math.hypot(voxel[0] - mean[0], voxel[1] - mean[1], voxel[2] - mean[2]);
  return voxels.reduce((best, voxel) => (distance(voxel) < distance(best) ? voxel : best));
}

function nameOf({ title, names, limits, palette }, row) {
  if (!limits) return names[row - 1] ?? title;
  const at = step => +(limits[0] + (step * (limits[1] - limits[0])) / palette.length).toPrecision(3);
  const range = row === 1 ? `under ${at(1)}` : row === palette.length ? `over ${at(row - 1)}` : `${at(row - 1)} to ${at(row)}`;
  return `${title} ${range}`;
}

const swatch = colour => make("span", { className: "key", style: `background: ${colour}` });

async function show(viewer) {
  const scene = JSON.parse(viewer.querySelector("script").textContent), { shape, mm, affine, layers } = scene;
  const part = name => viewer.querySelector(`.${name}`), strides = [1, shape[0], shape[0] * shape[1]];
  const [images, meshes] = await Promise.all([
    Promise.all(scene.images.map(image => readImage(image, shape))),
    Promise.all(scene.meshes.map(mesh => readMesh(mesh, scene))),
    ...layers.map(async layer => (layer.rows = await inflate(layer.rows))),
  ]);
  const canvases = [...viewer.querySelectorAll("canvas")], sliders = [...viewer.querySelectorAll(".slice")];
  const cursor = () => sliders.map(slider => slider.valueAsNumber), zoom = () => 2 ** part("zoom").valueAsNumber;
  const switches = [...viewer.querySelectorAll(".switch")], seen = [[], [], []];
  const isOn = name => part("overlays").checked && (switches.find(each => each.value === `${name}`)?.checked ?? true);
  const focuses = [0, 1, 2].map(cursor); // The voxel that each plane is zoomed around.
  const extent = Math.max(...shape.map((size, axis) => size * mm[axis]));

  // Along the plane's two axes: a voxel's size in pixels, and where voxel 0 is centred.
  function frame(axis) {
    const side = canvases[axis].width, reach = extent / zoom() / 2;
    return SHOWN_AXES[axis].map((shown, isUp) => {
      const half = reach / mm[shown], size = (isUp ? -side : side) / (2 * half), whole = shape[shown];
      const middle = whole < 2 * half ? whole / 2 : Math.min(Math.max(focuses[axis][shown] + 0.5, half), whole - half);
      return { size, origin: side / 2 - (middle - 0.5) * size };
    });
  }

  function drawLabels(context, axis, number, [across, up], visible) {
    const layer = layers[number], [a, b] = SHOWN_AXES[axis], start = cursor()[axis] * strides[axis];
    const at = (i, j) => (i < 0 || j < 0 || i >= shape[a] || j >= shape[b] ? 0 : layer.rows[start + i * strides[a] + j * strides[b]]);
    const isFilled = layer.limits || part("fill").checked, paths = new Map(), side = context.canvas.width;
    const shown = [false, ...layer.palette.map((_, row) => isOn(`${number}/${row + 1}`))], line = zoom() > 2 ? 2 : 1;
    for (let j = 0; j < shape[b]; j++) for (let i = 0; i < shape[a]; i++) {
      const row = at(i, j);
      if (!shown[row]) continue;
      const left = Math.round(across.origin + (i - 0.5) * across.size), right = Math.round(across.origin + (i + 0.5) * across.size);
      const top = Math.round(up.origin + (j + 0.5) * up.size), bottom = Math.round(up.origin + (j - 0.5) * up.size);
      if (right < 0 || left > side || bottom < 0 || top > side) continue;
      if (!paths.has(row)) paths.set(row, []);
      const boxes = paths.get(row), wide = right - left, high = bottom - top;
      if (isFilled) boxes.push([left, top, wide, high]);
      else { // A border is drawn once, in the colour of the higher label.
        if (row > at(i - 1, j)) boxes.push([left, top, line, high]);
        if (row > at(i + 1, j)) boxes.push([right - line, top, line, high]);
        if (row > at(i, j + 1)) boxes.push([left, top, wide, line]);
        if (row > at(i, j - 1)) boxes.push([left, bottom - line, wide, line]);
      }
    }
    context.globalAlpha = layer.limits ? 0.8 : isFilled ? 0.45 : 1;
    for (const [row, boxes] of paths) {
      context.fillStyle = `rgb(${layer.palette[row - 1]})`;
      for (const box of boxes) context.fillRect(...box);
      if (!layer.limits && number >= +viewer.dataset.keyed) visible.push([nameOf(layer, row), context.fillStyle]);
    }
    context.globalAlpha = 1;
  }

  function drawSurface(context, axis, faces, positions, [across, up]) {
    // Off the steps of the positions, so that no vertex lies in the plane.
    const [a, b] = SHOWN_AXES[axis], depth = positions[axis], slice = cursor()[axis] + 0.001;
    for (let face = 0; face < faces[0].length; face++) {
      const isAbove = depth[faces[0][face]] > slice;
      if (isAbove === depth[faces[1][face]] > slice && isAbove === depth[faces[2][face]] > slice) continue;
      for (let corner = 0, pen = "moveTo"; corner < 3; corner++) {
        const from = faces[corner][face], to = faces[(corner + 1) % 3][face];
        if (depth[from] > slice === depth[to] > slice) continue;
        const along = (slice - depth[from]) / (depth[to] - depth[from]);
        const [x, y] = [a, b].map(shown => positions[shown][from] * (1 - along) + positions[shown][to] * along);
        context[pen](across.origin + x * across.size, up.origin + y * up.size);
        pen = "lineTo";
      }
    }
  }

  function draw(axis) {
    const canvas = canvases[axis], [a, b] = SHOWN_AXES[axis], voxel = cursor();
    canvas.width = canvas.height = (canvas.clientWidth || 400) * Math.min(devicePixelRatio, 2);
    const context = canvas.getContext("2d"), view = frame(axis), [across, up] = view, side = canvas.width;
    const grey = images[part("image")?.value ?? 0], slice = new ImageData(shape[a], shape[b]);
    for (let j = 0, n = 0; j < shape[b]; j++) for (let i = 0; i < shape[a]; i++, n += 4) {
      slice.data.fill(grey[voxel[axis] * strides[axis] + i * strides[a] + j * strides[b]], n, n + 3)[n + 3] = 255;
    }
    const sheet = make("canvas", { width: shape[a], height: shape[b] });
    sheet.getContext("2d").putImageData(slice, 0, 0);
    context.setTransform(across.size, 0, 0, up.size, across.origin, up.origin);
    context.drawImage(sheet, -0.5, -0.5);
    context.resetTransform();
    seen[axis] = [];
    layers.forEach((_, number) => isOn(number) && drawLabels(context, axis, number, view, seen[axis]));
    context.lineWidth = zoom() > 2 ? 1.5 : 1;
    for (const name of Object.keys(LINES).filter(isOn)) {
      context.beginPath();
      meshes.forEach(mesh => drawSurface(context, axis, mesh.faces, mesh[name], view));
      context.strokeStyle = LINES[name];
      context.stroke();
    }
    const x = across.origin + voxel[a] * across.size, y = up.origin + voxel[b] * up.size, tick = side / 25;
    context.fillStyle = "#fff"; // The other planes are marked at the edges, clear of the anatomy.
    for (const end of [0, side - tick]) {
      context.fillRect(x - 1, end, 2, tick);
      context.fillRect(end, y - 1, tick, 2);
    }
  }

  function describe(voxel) {
    const index = voxel.reduce((sum, at, axis) => sum + at * strides[axis], 0);
    const place = affine.map(row => (row[0] * voxel[0] + row[1] * voxel[1] + row[2] * voxel[2] + row[3]).toFixed(1));
    const names = layers.filter(layer => layer.rows[index]).map(layer => nameOf(layer, layer.rows[index]));
    viewer.querySelector("output").textContent = [`${place.join(", ")} mm`, ...names].join(" · ");
  }

  function drawAll() {
    [0, 1, 2].forEach(draw);
    describe(cursor());
    part("legend").replaceChildren(...[...new Map(seen.flat())].sort().map(([name, colour]) => make("span", {}, swatch(colour), name)));
  }

  // All planes go to the voxel. The one that is being pointed at stays where it is.
  function goTo(voxel, held) {
    sliders.forEach((slider, axis) => (slider.value = voxel[axis]));
    focuses.forEach((_, axis) => axis === held || (focuses[axis] = cursor()));
    drawAll();
  }

  function step(axis, slices) {
    goTo(cursor().map((at, other) => at + (other === axis) * slices), axis);
  }

  function zoomBy(octaves) {
    part("zoom").valueAsNumber += octaves;
    goTo(cursor());
  }

  function voxelUnder(event, axis) {
    const voxel = cursor(), scale = canvases[axis].width / canvases[axis].clientWidth;
    frame(axis).forEach(({ size, origin }, n) => {
      const shown = SHOWN_AXES[axis][n], at = Math.round(([event.offsetX, event.offsetY][n] * scale - origin) / size);
      voxel[shown] = Math.min(Math.max(at, 0), shape[shown] - 1);
    });
    return voxel;
  }

  canvases.forEach((canvas, axis) => {
    canvas.addEventListener("click", event => goTo(voxelUnder(event, axis), axis));
    canvas.addEventListener("pointerleave", () => describe(cursor()));
    canvas.addEventListener("pointermove", event => {
      const isDragged = event.buttons === 1 && event.pointerType === "mouse";
      if (isDragged) goTo(voxelUnder(event, axis), axis);
      else describe(voxelUnder(event, axis));
    });
    canvas.addEventListener("wheel", event => {
      if (!viewer.contains(document.activeElement) || !event.deltaY) return;
      event.preventDefault();
      if (event.ctrlKey) zoomBy(-Math.sign(event.deltaY) / 4);
      else step(axis, Math.sign(event.deltaY));
    }, { passive: false });
    canvas.addEventListener("keydown", event => {
      const slices = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1 }[event.key];
      if (!slices) return;
      event.preventDefault();
      step(axis, slices);
    });
    sliders[axis].addEventListener("input", () => step(axis, 0));
  });
  viewer.addEventListener("keydown", event => {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
    if (event.key === "Escape") event.target.blur();
    if ("+=-".includes(event.key)) zoomBy(event.key === "-" ? -0.5 : 0.5);
  });
  part("zoom").addEventListener("input", () => goTo(cursor()));

  const places = [];
  layers.forEach((layer, number) => {
    const isPresent = new Uint8Array(256), group = make("optgroup", { label: layer.title });
    const add = (name, find) => group.append(new Option(name, places.push({ number, find }) - 1));
    if (number < +viewer.dataset.keyed) return;
    if (layer.names.length) for (let n = 0; n < layer.rows.length; n++) isPresent[layer.rows[n]] = 1;
    layer.names.map((name, row) => [name, row + 1]).filter(([, row]) => isPresent[row]).sort()
      .forEach(([name, row]) => add(name, () => centreOf(layer.rows, row, shape)));
    layer.places.forEach((voxel, n) => add(`${layer.title}: ${n + 1}`, () => voxel));
    if (group.children.length) part("places").append(group);
  });
  part("places").parentElement.hidden = !places.length;
  part("places").addEventListener("input", event => {
    const place = places[event.target.value];
    if (!place) return;
    part("overlays").checked = switches.find(each => each.value === `${place.number}`).checked = true;
    part("zoom").value = Math.max(part("zoom").valueAsNumber, Math.log2(STRUCTURE_ZOOM));
    goTo(place.find());
  });

  viewer.addEventListener("change", drawAll);
  addEventListener("resize", drawAll);
  // After Back, a browser restores the sliders and switches once the scripts have run.
  addEventListener("pageshow", () => setTimeout(() => goTo(cursor())));
  drawAll();
  viewer.ariaBusy = "false";
}

document.querySelectorAll(".viewer").forEach(show);
addEventListener("keydown", event => {
  if (event.key !== "o" || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
  const switches = [...document.querySelectorAll(".overlays")], wanted = !switches[0].checked;
  switches.filter(each => each.checked !== wanted).forEach(each => each.click());
});
