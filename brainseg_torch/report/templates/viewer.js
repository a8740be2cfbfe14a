// Shows each `.viewer`: three planes of grey slices, with labels as outlines or as colour.

async function unpack(plane) {
  const grey = new Image();
  grey.src = plane.grey;
  const packed = Uint8Array.from(atob(plane.overlay), letter => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const [bytes] = await Promise.all([new Response(stream).arrayBuffer(), grey.decode()]);
  return { grey, labels: new Uint8Array(bytes) };
}

// A border is drawn once, in the colour of the higher label, and one pixel of the canvas wide.
function overlay(labels, [, rows, columns], { width, height }, colours, opacity) {
  const across = Int32Array.from({ length: width }, (_, x) => (x * columns) / width);
  const down = Int32Array.from({ length: height }, (_, y) => Math.floor((y * rows) / height) * columns);
  const at = (x, y) => labels[down[y] + across[x]] ?? 0;
  const picture = new ImageData(width, height);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const label = at(x, y), colour = colours[label];
      if (!colour) continue;
      if (opacity || label > Math.min(at(x - 1, y), at(x + 1, y), at(x, y - 1), at(x, y + 1))) {
        picture.data.set(colour, 4 * (y * width + x));
        picture.data[4 * (y * width + x) + 3] = opacity || 255;
      }
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

async function show(viewer) {
  const { planes, palette } = JSON.parse(viewer.querySelector("script").textContent);
  const isOn = selector => viewer.querySelector(selector)?.checked ?? true;
  const sheets = await Promise.all(planes.map(unpack));
  const sliders = [...viewer.querySelectorAll("input[type=range]")];

  function draw(axis) {
    const canvas = viewer.querySelectorAll("canvas")[axis], context = canvas.getContext("2d");
    const { shape } = planes[axis], [, rows, columns] = shape, slice = sliders[axis].valueAsNumber;
    context.drawImage(sheets[axis].grey, 0, slice * rows, columns, rows, 0, 0, canvas.width, canvas.height);
    if (!isOn(".switch")) return;
    const colours = [null, ...palette.map((rgb, row) => isOn(`[data-label="${row + 1}"]`) && rgb)];
    const opacity = viewer.querySelector(".fill") ? 110 * isOn(".fill") : 255;
    const labels = sheets[axis].labels.subarray(slice * rows * columns);
    context.drawImage(overlay(labels, shape, canvas, colours, opacity), 0, 0);
  }
  const drawAll = () => planes.forEach((_, axis) => draw(axis));

  viewer.querySelectorAll("canvas").forEach((canvas, axis) => {
    const [wide, high] = planes[axis].mm;
    const side = (canvas.parentElement.clientWidth || 400) * Math.min(devicePixelRatio, 1.5);
    canvas.width = (side * wide) / Math.max(wide, high);
    canvas.height = (side * high) / Math.max(wide, high);
    sliders[axis].addEventListener("input", () => draw(axis));
    canvas.addEventListener("click", () => sliders[axis].focus());
    canvas.addEventListener("wheel", event => {
      event.preventDefault();
      sliders[axis].valueAsNumber += Math.sign(event.deltaY);
      draw(axis);
    }, { passive: false });
  });
  viewer.querySelectorAll("button").forEach((button, stop) => button.addEventListener("click", () => {
    sliders.forEach((slider, axis) => (slider.value = planes[axis].stops[stop]));
    drawAll();
  }));
  viewer.addEventListener("change", drawAll);
  // After Back, a browser restores the sliders and switches once the scripts have run.
  addEventListener("pageshow", () => setTimeout(drawAll));
  drawAll();
  viewer.ariaBusy = "false";
}

document.querySelectorAll(".viewer").forEach(show);
addEventListener("keydown", event => {
  if (event.key !== "o" || event.ctrlKey || event.metaKey || event.altKey) return;
  const switches = [...document.querySelectorAll(".switch")], wanted = !switches[0].checked;
  switches.filter(each => each.checked !== wanted).forEach(each => each.click());
});
