// The map's canvas: outlines, pixels, zoom, and what lies under the pointer.

const MOST_ZOOM = 64;
const SITE_RADIUS = 6;

// A path and a bounding box for each unit, made when a level is first shown.
function shapesOf(level) {
  if (level.shapes) return level.shapes;
  let [ring, point, x, y] = [0, 0, 0, 0];
  level.shapes = Array.from(level.rings, (rings) => {
    const shape = { path: new Path2D(), left: Infinity, top: Infinity, right: -Infinity, bottom: -Infinity };
    for (const last = ring + rings; ring < last; ring++) {
      for (let i = 0; i < level.points[ring]; i++, point++) {
        x += level.dx[point];
        y += level.dy[point];
        shape.path[i ? "lineTo" : "moveTo"](x, y);
        [shape.left, shape.right] = [Math.min(shape.left, x), Math.max(shape.right, x)];
        [shape.top, shape.bottom] = [Math.min(shape.top, y), Math.max(shape.bottom, y)];
      }
    }
    return shape;
  });
  level.outline = new Path2D();
  for (const shape of level.shapes) level.outline.addPath(shape.path);
  return level.shapes;
}

const outlineOf = (level) => shapesOf(level) && level.outline;

// The classes of one year, from those of all years.
function classesIn(classes, places, year) {
  const first = classes.length > places ? year * places : 0;
  return classes.subarray(first, first + places);
}

function cellsOf(picture) {
  let cell = 0;
  return (picture.cells ??= picture.steps.map((step) => (cell += step)));
}

function paint(picture, classes, colours) {
  const palette = new Uint8Array(4 * 256);
  colours.forEach((colour, i) =>
    palette.set([...[1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)), 255], 4 * i),
  );
  const image = new ImageData(picture.columns, picture.rows);
  const [pixels, packed] = [image.data, palette].map((bytes) => new Uint32Array(bytes.buffer));
  cellsOf(picture).forEach((cell, i) => {
    pixels[cell] = packed[classes[i]];
  });
  picture.canvas ??= html("canvas", { width: picture.columns, height: picture.rows });
  picture.canvas.getContext("2d").putImageData(image, 0, 0);
}

function hatching(context) {
  const tile = html("canvas", { width: 6, height: 6 }).getContext("2d");
  tile.fillStyle = "#a9a9a5";
  for (const i of range(6)) tile.fillRect(i, 5 - i, 1, 1);
  return context.createPattern(tile.canvas, "repeat");
}

// `show` takes a scene: the `level` that answers the pointer, `colours` by class, and a `picture` or its own `classes`.
function mapCanvas(map, { onPoint, onPick }) {
  const [below, above] = [html("canvas", { role: "img", "aria-label": say("Map") }), html("canvas")];
  const [context, overlay] = [below, above].map((canvas) => canvas.getContext("2d"));
  const land = map.levels.find((level) => !level.isPoints);
  const view = { zoom: 1, x: map.size[0] / 2, y: map.size[1] / 2, width: 0, height: 0 };
  const hatch = hatching(context);
  let scene;
  let marked = [];
  let waiting = false;

  const scale = () =>
    view.zoom * Math.min((view.width - 28) / (map.size[0] || 1), (view.height - 28) / (map.size[1] || 1));
  const placeOf = (event) => [
    view.x + (event.offsetX - view.width / 2) / scale(),
    view.y + (event.offsetY - view.height / 2) / scale(),
  ];

  function begin(target) {
    const [ratio, k] = [below.width / view.width, scale()];
    target.resetTransform();
    target.clearRect(0, 0, below.width, below.height);
    target.setTransform(
      ratio * k,
      0,
      0,
      ratio * k,
      ratio * (view.width / 2 - k * view.x),
      ratio * (view.height / 2 - k * view.y),
    );
    target.lineJoin = "round";
  }

  function stroke(target, path, colour, width) {
    [target.strokeStyle, target.lineWidth] = [colour, width / scale()];
    target.stroke(path);
  }

  function pathOf(level, unit) {
    const shape = shapesOf(level)[unit];
    if (!level.isPoints) return shape.path;
    const circle = new Path2D();
    circle.arc(shape.left, shape.top, SITE_RADIUS / scale(), 0, 2 * Math.PI);
    return circle;
  }

  function inView(level) {
    const [across, down] = [view.width / 2 / scale(), view.height / 2 / scale()];
    const isSeen = (box) =>
      box.right > view.x - across &&
      box.left < view.x + across &&
      box.bottom > view.y - down &&
      box.top < view.y + down;
    return shapesOf(level).flatMap((shape, unit) => (isSeen(shape) ? [unit] : []));
  }

  function drawPixels({ box, canvas, columns }) {
    context.save();
    if (land) context.clip(outlineOf(land), "evenodd");
    context.imageSmoothingEnabled = (box[2] * scale()) / columns < 1;
    context.drawImage(canvas, ...box);
    context.restore();
  }

  function drawUnits({ level, classes, colours, picture }) {
    const units = inView(level);
    for (const unit of classes ? units : []) {
      context.fillStyle = colours[classes[unit]] ?? (level.isPoints ? "#fff" : hatch);
      context.fill(pathOf(level, unit), "evenodd");
    }
    // Borders would hide the colours of units that are only a few points wide.
    if (!level.isPoints && units.length > (view.width * view.height) / 250) return;
    const [colour, width] = level.isPoints ? ["#1d2329", 1] : picture ? ["#1d232955", 0.6] : ["#ffffffb0", 0.6];
    for (const unit of level.isPoints ? units : []) stroke(context, pathOf(level, unit), "#fff", 3);
    for (const unit of units) stroke(context, pathOf(level, unit), colour, width);
    if (level.isPoints && !land) drawNames(level, units);
  }

  // Without outlines, names are all that tells sites apart. One that would cover another is left out.
  function drawNames(level, units) {
    const taken = [];
    context.resetTransform();
    context.scale(below.width / view.width, below.width / view.width);
    [context.font, context.fillStyle] = ["11px sans-serif", "#5b646d"];
    for (const unit of units.slice(0, 300)) {
      const { left, top } = shapesOf(level)[unit];
      const [x, y] = [view.width / 2 + (left - view.x) * scale() + 9, view.height / 2 + (top - view.y) * scale() + 4];
      const end = x + context.measureText(level.names[unit]).width;
      if (taken.some((placed) => Math.abs(placed.y - y) < 12 && placed.x < end + 14 && x < placed.end + 14)) continue;
      taken.push({ x, y, end });
      context.fillText(level.names[unit], x, y);
    }
  }

  function draw() {
    waiting = false;
    if (!scene || !view.width) return;
    begin(context);
    hatch.setTransform(new DOMMatrix().scale(1 / scale()));
    if (land) {
      context.fillStyle = scene.level?.isPoints && !scene.picture ? "#f6f6f3" : hatch;
      context.fill(outlineOf(land), "evenodd");
    }
    if (scene.picture) drawPixels(scene.picture);
    if (scene.level && !scene.level.isPoints) drawUnits(scene);
    if (land) stroke(context, outlineOf(land), "#1d2329c0", land.ids.length > 50 && view.zoom < 3 ? 0.5 : 1);
    if (scene.level?.isPoints) drawUnits(scene);
    mark(marked);
  }

  function mark(units) {
    marked = units;
    if (!scene || !view.width) return;
    begin(overlay);
    for (const unit of units.filter((unit) => unit >= 0)) {
      stroke(overlay, pathOf(scene.level, unit), "#fff", 4.5);
      stroke(overlay, pathOf(scene.level, unit), "#10151a", 2);
    }
  }

  function redraw() {
    if (!waiting) requestAnimationFrame(draw);
    waiting = true;
  }

  function look(x, y, zoom) {
    view.zoom = clamp(zoom, 1, MOST_ZOOM);
    [view.x, view.y] = [x, y].map((centre, i) => (view.zoom > 1 ? clamp(centre, 0, map.size[i]) : map.size[i] / 2));
    node.classList.toggle("zoomed", view.zoom > 1);
    redraw();
  }

  function zoomAt([x, y], factor) {
    const by = clamp(view.zoom * factor, 1, MOST_ZOOM) / view.zoom;
    look(x + (view.x - x) / by, y + (view.y - y) / by, view.zoom * by);
  }

  function unitAt([x, y]) {
    const { level } = scene;
    if (!level) return -1;
    const shapes = shapesOf(level);
    if (level.isPoints) {
      const distances = shapes.map((site) => Math.hypot(site.left - x, site.top - y));
      return smallest(distances) * scale() < 3 * SITE_RADIUS ? distances.indexOf(smallest(distances)) : -1;
    }
    context.resetTransform();
    return shapes.findIndex(
      (shape) =>
        x >= shape.left &&
        x <= shape.right &&
        y >= shape.top &&
        y <= shape.bottom &&
        context.isPointInPath(shape.path, x, y, "evenodd"),
    );
  }

  function cellAt([x, y]) {
    if (!scene.picture) return -1;
    const { box, columns, rows } = scene.picture;
    const [column, row] = [Math.floor(((x - box[0]) / box[2]) * columns), Math.floor(((y - box[1]) / box[3]) * rows)];
    return column >= 0 && column < columns ? cellsOf(scene.picture).lastIndexOf(row * columns + column) : -1;
  }

  let grip = null;
  filled(
    above,
    {
      onpointerdown(event) {
        grip = { place: placeOf(event), x: event.clientX, y: event.clientY, moved: false };
        above.setPointerCapture(event.pointerId);
      },
      onpointermove(event) {
        const [x, y] = placeOf(event);
        if (!grip) return onPoint(unitAt([x, y]), cellAt([x, y]), event);
        grip.moved ||= Math.hypot(event.clientX - grip.x, event.clientY - grip.y) > 5;
        if (grip.moved) look(view.x + grip.place[0] - x, view.y + grip.place[1] - y, view.zoom);
      },
      onpointerup(event) {
        if (grip && !grip.moved) onPick(unitAt(placeOf(event)), cellAt(placeOf(event)), event);
        grip = null;
      },
      onpointercancel() {
        grip = null;
      },
      onpointerleave: (event) => event.pointerType === "mouse" && onPoint(-1, -1, event),
      ondblclick: (event) => zoomAt(placeOf(event), 2),
      onwheel(event) {
        if (!event.ctrlKey && !event.metaKey) return;
        event.preventDefault();
        zoomAt(placeOf(event), Math.exp(-clamp(event.deltaY, -40, 40) / 100));
      },
    },
    [],
  );

  // The buttons zoom towards the picked unit, until the map has been moved.
  function focus() {
    const shape = view.zoom === 1 && marked[0] >= 0 && shapesOf(scene.level)[marked[0]];
    return shape && known(shape.left)
      ? [(shape.left + shape.right) / 2, (shape.top + shape.bottom) / 2]
      : [view.x, view.y];
  }

  const button = (text, name, factor) =>
    html("button", { "aria-label": name, title: name, onclick: () => look(...focus(), view.zoom * factor) }, text);
  const buttons = [
    button("+", say("Zoom in"), 2),
    button("\u2212", say("Zoom out"), 0.5),
    button("\u2302", say("Show everything"), 0),
  ];
  const node = html("div", { class: "sheet" }, below, above, html("div", { class: "zoom" }, buttons));
  function resize(width) {
    const height = Math.round(
      clamp((width * map.size[1]) / (map.size[0] || 1), Math.min(380, 0.7 * width), clamp(innerHeight - 230, 380, 720)),
    );
    Object.assign(view, { width, height });
    for (const canvas of [below, above])
      [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    draw();
  }
  // Not at once, since it changes the size that is being observed.
  onWidth(node, (width) => requestAnimationFrame(() => resize(width)));

  return {
    node,
    mark,
    show(next) {
      scene = next;
      redraw();
    },
    // Zooms in on a unit that would be hard to find.
    reveal(unit) {
      const { left, right, top, bottom } = shapesOf(scene.level)[unit];
      const size = (Math.max(right - left, bottom - top) * scale()) / view.zoom;
      look((left + right) / 2, (top + bottom) / 2, size > 0 && size < 25 ? 50 / size : 1);
    },
  };
}
