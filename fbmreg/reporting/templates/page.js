const MOST_ZOOM = 64, TICK_PX = 76, EDGE_SAMPLES = 64;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

for (const swipe of document.querySelectorAll(".swipe")) {
  const slider = swipe.querySelector("input");
  const follow = () => swipe.style.setProperty("--at", slider.value + "%");
  slider.addEventListener("input", follow);
  follow();
}

// The largest 1, 2 or 5 times a power of ten that is at most this.
function roundedDown(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [5, 2, 1].find(each => power * each <= value * (1 + 1e-9));
}

// The map coordinates of a pixel, bilinear between the frame's nodes.
function coordinatesAt(frame, col, row) {
  const [left, top, right, bottom] = frame.box, last = frame.x.length - 1;
  const u = last * (col - left) / (right - left), v = last * (row - top) / (bottom - top);
  const i = clamp(Math.floor(v), 0, last - 1), j = clamp(Math.floor(u), 0, last - 1);
  const between = (first, second, share) => first + (second - first) * share;
  return [frame.x, frame.y].map(nodes => between(
    between(nodes[i][j], nodes[i][j + 1], u - j), between(nodes[i + 1][j], nodes[i + 1][j + 1], u - j), v - i));
}

function written(frame, axis, value, step) {
  const digits = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 10);
  const number = each => each.toLocaleString("en", {minimumFractionDigits: digits, maximumFractionDigits: digits})
    .replaceAll(",", "\u202f");
  if (frame.kind !== "degrees") return (frame.kind === "map" ? ["x ", "y "] : ["col ", "row "])[axis] + number(value + 0);
  const degrees = axis ? value : value - 360 * Math.round(value / 360);
  return number(Math.abs(degrees)) + "°" + ["EW", "NS"][axis][Number(degrees < 0)];
}

// Ticks of whichever coordinate changes most along an edge, which need not be its own if the image is turned.
function drawTicks(ruler, frame, pixelAt, lengthPx, side) {
  const samples = Array.from({length: EDGE_SAMPLES + 1}, (_, n) => coordinatesAt(frame, ...pixelAt(n / EDGE_SAMPLES)));
  const spans = [0, 1].map(axis => Math.abs(samples.at(-1)[axis] - samples[0][axis]));
  const axis = Number(spans[1] > spans[0]);
  const step = roundedDown(spans[axis] * Math.min(2.5 * TICK_PX / lengthPx, 0.7));
  const ticks = [];
  let last = -Infinity;
  for (let n = 0; n < EDGE_SAMPLES; n++) {
    const [first, second] = [samples[n][axis], samples[n + 1][axis]];
    const value = step * Math.ceil(Math.min(first, second) / step), share = (n + (value - first) / (second - first)) / EDGE_SAMPLES;
    const isCrowded = (share - last) * lengthPx < 0.95 * TICK_PX || Math.abs(share - 0.5) > Math.max(0.5 - 30 / lengthPx, 0.35);
    if (!(value < Math.max(first, second)) || isCrowded) continue;
    const tick = document.createElement("span");
    tick.textContent = written(frame, axis, value, step);
    tick.style[side] = 100 * share + "%";
    ticks.push(tick);
    last = share;
  }
  ruler.replaceChildren(...ticks);
}

function drawScale(bar, frame, width, widthPx) {
  const perPixel = frame.metres ?? 1, length = roundedDown(width * perPixel * Math.min(130 / widthPx, 0.8));
  const [size, unit] = frame.metres ? (length < 1000 ? [length, "m"] : [length / 1000, "km"]) : [length, "px"];
  bar.textContent = Number(size.toPrecision(1)) + " " + unit;
  bar.style.width = 100 * length / perPixel / width + "%";
}

// What one or more maps show of the same pixels. They zoom together, so that they can be compared.
class View {
  constructor(whole) {
    this.whole = whole;
    [this.left, this.top, this.width, this.height] = whole;
    this.redraws = [];
  }

  get zoom() { return this.whole[2] / this.width; }

  // The point at these shares of the view stays where it is.
  zoomBy(factor, across = 0.5, down = 0.5) {
    const kept = this.zoom / clamp(this.zoom * factor, 1, MOST_ZOOM);
    const moves = [across * this.width * (1 - kept), down * this.height * (1 - kept)];
    this.width *= kept;
    this.height *= kept;
    this.moveBy(...moves);
  }

  moveBy(cols, rows) {
    const [left, top, width, height] = this.whole;
    this.left = clamp(this.left + cols, left, left + width - this.width);
    this.top = clamp(this.top + rows, top, top + height - this.height);
    for (const redraw of this.redraws) redraw();
  }

  pixelAt(across, down) { return [this.left + across * this.width, this.top + down * this.height]; }
}

const views = new Map();
for (const map of document.querySelectorAll(".map")) {
  const frame = JSON.parse(map.parentElement.dataset.frame), pane = map.querySelector(".pane");
  const part = name => map.querySelector("." + name);
  const whole = pane.querySelector("svg").getAttribute("viewBox");
  if (!views.has(whole)) views.set(whole, new View(whole.split(" ").map(Number)));
  const view = views.get(whole);

  const redraw = () => {
    for (const svg of pane.querySelectorAll("svg")) svg.setAttribute("viewBox", [view.left, view.top, view.width, view.height].join(" "));
    map.classList.toggle("zoomed", view.zoom > 1.001);
    drawTicks(part("under"), frame, share => view.pixelAt(share, 1), pane.clientWidth, "left");
    drawTicks(part("beside"), frame, share => view.pixelAt(0, share), pane.clientHeight, "top");
    drawScale(part("scale"), frame, view.width, pane.clientWidth);
  };
  view.redraws.push(redraw);
  new ResizeObserver(redraw).observe(pane);
  redraw();

  const sharesOf = event => {
    const box = pane.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  };
  for (const button of map.querySelectorAll("button")) button.addEventListener("click", () => view.zoomBy(Number(button.value)));
  pane.addEventListener("dblclick", event => view.zoomBy(2, ...sharesOf(event)));
  pane.addEventListener("wheel", event => {
    if (!event.ctrlKey && !event.metaKey) return;  // a plain wheel scrolls the page
    event.preventDefault();
    view.zoomBy(2 ** clamp(-event.deltaY / 100, -1, 1), ...sharesOf(event));
  }, {passive: false});

  let held = null;
  pane.addEventListener("pointerdown", event => {
    if (event.target.matches("input")) return;
    held = view.pixelAt(...sharesOf(event));
    pane.setPointerCapture(event.pointerId);
  });
  pane.addEventListener("lostpointercapture", () => held = null);
  pane.addEventListener("pointerleave", () => part("position").textContent = "");
  pane.addEventListener("pointermove", event => {
    const [col, row] = view.pixelAt(...sharesOf(event));
    if (held) view.moveBy(held[0] - col, held[1] - row);
    const here = coordinatesAt(frame, ...held ?? [col, row]), next = coordinatesAt(frame, ...(held ?? [col, row]).map(each => each + 1));
    const step = Math.hypot(next[0] - here[0], next[1] - here[1]) / 2;
    part("position").textContent = here.map((value, axis) => written(frame, axis, value, step)).join(", ");
  });
}
